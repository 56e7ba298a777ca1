// The proximal step in a metric M: minimises g'd + d'M d / 2 + the norms of x + d, within the
// bounds. Coordinate descent finds the zeros, and Newton steps on the rest overcome bad
// conditioning.
#pragma once

#include "curvature/metric.hpp"
#include "penalty/norms.hpp"

// The smooth part, which keeps its gradient current as coordinates move.
template <class T>
class Quadratic {
  public:
    Quadratic(const Metric<T>& metric, const double* gradient, const double* point, double* step,
              const std::vector<Interval>& limits)
        : g_(gradient),
          x_(point),
          step_(step),
          limits_(limits.empty() ? nullptr : limits.data()),
          places_(metric.at.size()) {
        Index slots = 1;  // slot 0 stays zero, for the coordinates outside all blocks
        for (Index e = 0; e < metric.at.size(); ++e)
            places_[e].own = metric.diagonal[e], step[e] = 0;
        for (const Block<T>& block : metric.blocks) {
            slots = round_up(slots, kPanel);
            const Strided<T> a = block.matrix.view();
            for (Index i = 0; i < block.size(); ++i)
                places_[block.members[i]] = {&a(i, 0), std::int32_t(slots), std::int32_t(slots + i),
                                             std::int32_t(round_up(block.size(), kLanes<T>)),
                                             a(i, i)};
            slots += a.row_stride;
        }
        products_ = buffer_.zeros<T>(slots);
    }

    double value(Index e) const { return x_[e] + step_[e]; }
    double step(Index e) const { return step_[e]; }
    Interval limit(Index e) const { return limits_ ? limits_[e] : Interval{}; }
    bool is_held(Index e) const { return limits_ && limits_[e].holds(x_[e], step_[e]); }
    // As much of a step from `from` as stays within the bounds.
    double clip(Index e, double from, double step) const {
        return limits_ ? std::clamp(step, limits_[e].low - from, limits_[e].high - from) : step;
    }
    double curvature(Index e) const { return places_[e].own; }
    bool is_alone(Index e) const { return !places_[e].row; }
    double slope(Index e) const {
        return g_[e] + (is_alone(e) ? places_[e].own * step_[e] : products_[places_[e].slot]);
    }

    // M_ef, for e != f.
    double coupling(Index e, Index f) const {
        const Place &a = places_[e], &b = places_[f];
        return a.row && a.first == b.first ? a.row[b.slot - b.first] : 0;
    }

    // Returns the cost, in processor cycles.
    double move(Index e, double by) {
        if (by == 0) return 0;
        step_[e] = by == -value(e) ? -x_[e] : step_[e] + by;  // zeros are exact
        const Place& place = places_[e];
        T* products = products_ + place.first;
        const T* row = place.row;
        for (Index i = 0, width = place.width; i < width; i += kLanes<T>)
            store(products + i, load(products + i) + T(by) * load(row + i));
        return 30 + double(place.width) * sizeof(T) / 12;
    }

  private:
    struct Place {
        const T* row = nullptr;  // of the coordinate's block
        std::int32_t first = 0, slot = 0, width = 0;
        T own = 0;
    };

    const double *g_, *x_;
    double* step_;
    const Interval* limits_;
    std::vector<Place> places_;
    Buffer buffer_;
    T* products_;  // the blocks times the step
};

// Over some groups, which no others are coupled with.
template <class T>
class Descent {
  public:
    Descent(Quadratic<T>& q, const std::vector<Group>& groups, double stiffness)
        : q_(q), groups_(groups), softness_(1 / stiffness) {}

    // Ends when a sweep adds less than a share `tolerance` to the gain, or once the work exceeds
    // `budget` cycles.
    void run(double tolerance, double budget) {
        double total = 0, paid = 0;
        int newton_steps = 0;
        for (bool settled = false; !settled && spent_ < budget && newton_steps < kMostNewtonSteps &&
                                   !Pool::cancelled();) {
            const double enough = tolerance * total;
            double gain = 0, face = 0;
            for (const Group& group : groups_) {
                gain += group.size == 1 ? step_weight(group, enough / double(groups_.size()))
                                        : step_group(group);
                face += on_face(group) ? double(group.size) : 0;
            }
            total += gain;
            spent_ += kLook * double(groups_.size());
            settled = !(gain > enough);
            // Sweeps can crawl and look settled, so Newton has the last word if it is affordable.
            const double price = face * face * (face / 40 + 15) + 2000;
            if (price < spent_ - paid || (settled && price < (budget - spent_) / 2)) {
                const double more = step_newton();
                total += more;
                paid = spent_ += price, ++newton_steps;
                settled = !(more > tolerance * total);
            }
        }
    }

  private:
    static constexpr int kMostNewtonSteps = 6;  // more would only chase rounding errors
    static constexpr double kTie = 1e-13;  // of a strength: an excess that is only rounding error
    static constexpr double kLook = 15;    // cycles to find that a weight need not move

    double strength(const Group& group) const { return group.strength * softness_; }

    bool on_face(const Group& group) const {
        bool nonzero = group.strength == 0;
        for (Index k = 0; k < group.size && !nonzero; ++k) nonzero = q_.value(group.first + k) != 0;
        return nonzero && !(group.size == 1 && q_.is_held(group.first));
    }

    // Moves that gain less than `least` are skipped: a move costs far more than a look.
    double step_weight(const Group& group, double least) {
        const Index e = group.first;
        const double x = q_.value(e), slope = q_.slope(e), curvature = q_.curvature(e);
        const double linear = curvature * x - slope, excess = std::abs(linear) - strength(group);
        if (x == 0 && excess <= kTie * strength(group)) return 0;
        const double wanted =
            excess > 0 ? -(slope + std::copysign(strength(group), linear)) / curvature : -x;
        const double step = q_.clip(e, x, wanted), gain = curvature * step * (wanted - step / 2);
        if (gain >= least || excess <= 0 || step != wanted) spent_ += q_.move(e, step);
        return gain;
    }

    // A proximal step in the metric of M's diagonal, stiffened if the group's coupling overshoots.
    double step_group(const Group& group) {
        const Index first = group.first, size = group.size;
        const double strength = this->strength(group);
        from_.resize(size), slopes_.resize(size), linear_.resize(size), metric_.resize(size);
        rooms_.resize(size);
        for (Index k = 0; k < size; ++k)
            from_[k] = q_.value(first + k), slopes_[k] = q_.slope(first + k);
        spent_ += kLook * double(size);
        const double start = norm(from_.data(), size);
        if (start == 0 && norm(slopes_.data(), size) <= (1 + kTie) * strength) return 0;
        for (double stiffness = 1;;) {
            for (Index k = 0; k < size; ++k) {
                metric_[k] = stiffness * q_.curvature(first + k);
                const double linear = metric_[k] * from_[k] - slopes_[k];
                rooms_[k] = std::abs(q_.limit(first + k).towards(linear));
                linear_[k] = rooms_[k] > 0 ? std::abs(linear) : 0;
            }
            const double radius = shrunk_norm(strength, start);
            for (Index k = 0; k < size; ++k) {
                const double now = q_.value(first + k);
                const double step = q_.clip(first + k, from_[k],
                                            -(slopes_[k] * radius + strength * from_[k]) /
                                                (metric_[k] * radius + strength));
                spent_ += kLook + q_.move(first + k, radius > 0 ? step + (from_[k] - now) : -now);
            }
            double assumed = 0, actual = 0;
            for (Index k = 0; k < size; ++k) {
                const double step = q_.value(first + k) - from_[k];
                assumed += metric_[k] * step * step;
                actual += (q_.slope(first + k) - slopes_[k]) * step;
            }
            if (!(actual > 1.5 * assumed) || stiffness > double(size)) return assumed / 2;
            stiffness *= actual / assumed;
        }
    }

    // The r >= 0 at which |min(linear / (metric r + strength), rooms / r)| = 1, by Newton on the
    // reciprocal. That is concave but where a bound is met, so bisection stands by.
    double shrunk_norm(double strength, double radius) const {
        if (norm(linear_.data(), Index(linear_.size())) <= strength) return 0;
        Interval bracket;
        for (int iteration = 0; iteration < 50; ++iteration) {
            double square = 0, rate = 0;
            for (std::size_t k = 0; k < linear_.size(); ++k) {
                const double inverse = 1 / (metric_[k] * radius + strength);
                double ratio = linear_[k] * inverse, decay = inverse * metric_[k];
                if (ratio * radius > rooms_[k]) decay = 1 / radius, ratio = rooms_[k] * decay;
                square += ratio * ratio;
                rate += ratio * ratio * decay;
            }
            (square > 1 ? bracket.low : bracket.high) = radius;
            double step = std::max(square * (std::sqrt(square) - 1) / rate, -radius);
            if (std::abs(step) > 1e-7 * radius && bracket.blocks(radius + step, step))
                step = (bracket.low + bracket.high) / 2 - radius;
            radius += step;
            if (!(std::abs(step) > 1e-7 * radius)) break;
        }
        return radius;
    }

    // Newton's step on the nonzero groups, where the penalty is smooth. Returns the gain.
    double step_newton() {
        std::vector<Group> groups;  // with their places on the face
        std::vector<Index> face, owner;
        std::vector<double> from;
        for (const Group& group : groups_)
            if (on_face(group)) {
                groups.push_back({Index(face.size()), group.size, strength(group)});
                for (Index e = group.first; e < group.first + group.size; ++e)
                    face.push_back(e), owner.push_back(Index(groups.size()) - 1),
                        from.push_back(q_.value(e));
            }
        const Index n = Index(face.size());
        // Per coordinate: its share of the group's direction, and the norm's curvature across it.
        std::vector<double> along(n), bend(n), unit(n), direction(round_up(n, kPanel)), step(n);
        for (const Group& group : groups) {
            const double radius = norm(&from[group.first], group.size);
            for (Index i = group.first; i < group.first + group.size; ++i) {
                along[i] = group.strength > 0 ? from[i] / radius : 0;
                bend[i] = group.size > 1 ? group.strength / radius : 0;
                unit[i] = !q_.is_held(face[i]) /
                          std::sqrt(q_.curvature(face[i]) +
                                    bend[i] * std::max(1 - along[i] * along[i], 0.0));
                direction[i] = -unit[i] * (q_.slope(face[i]) + group.strength * along[i]);
            }
        }
        const Strided<double> factor = factor_.zeros(n);
        factorise_correlations(factor, n, [&](Index i, Index j) {
            const double within = owner[i] == owner[j] ? bend[i] * along[i] * along[j] : 0;
            return (q_.coupling(face[i], face[j]) - within) * unit[i] * unit[j];
        });
        solve_factorised(factor.read(), n, direction.data());

        // Follow the direction. A weight that reaches zero or a bound stays there, and the rest
        // bend round it.
        std::vector<std::pair<Index, std::vector<double>>> pinned;
        while (!Pool::cancelled()) {
            double length = 1;
            Index blocker = -1;
            const auto stop = [&](Index i) {
                const bool may_vanish = bend[i] == 0 && along[i] * direction[i] < 0;
                return may_vanish ? 0 : q_.limit(face[i]).towards(direction[i]);
            };
            for (Index i = 0; i < n; ++i)
                if (const double room = (stop(i) - from[i] - step[i]) / (unit[i] * direction[i]);
                    direction[i] != 0 && room < length)
                    length = std::max(room, 0.0), blocker = i;
            const double last = blocker < 0 ? 0 : stop(blocker) - from[blocker];
            for (Index i = 0; i < n; ++i)
                step[i] += length * unit[i] * direction[i], direction[i] *= 1 - length;
            if (blocker < 0) break;
            step[blocker] = last;
            std::vector<double> response(direction.size());
            response[blocker] = 1;
            solve_factorised(factor.read(), n, response.data());
            spent_ += double(n * n) / 2;
            for (const auto& [i, earlier] : pinned)
                axpy(response.data(), -response[i] / earlier[i], earlier.data(), n);
            if (!(response[blocker] > 0)) break;
            axpy(direction.data(), -direction[blocker] / response[blocker], response.data(), n);
            pinned.emplace_back(blocker, std::move(response));
            for (const auto& pin : pinned) direction[pin.first] = 0;
        }
        return move_along(groups, face, from, step);
    }

    // Takes the step, or part of it if that is better. Returns the gain.
    double move_along(const std::vector<Group>& groups, const std::vector<Index>& face,
                      const std::vector<double>& from, const std::vector<double>& step) {
        const Index n = Index(face.size());
        std::vector<double> before(n);
        for (Index i = 0; i < n; ++i) before[i] = q_.slope(face[i]);
        const double slope = dot<double>(before.data(), step.data(), n);
        if (!std::isfinite(slope)) return 0;
        for (Index i = 0; i < n; ++i) q_.move(face[i], step[i]);
        double curvature = 0, length = 1, change = 0;
        for (Index i = 0; i < n; ++i) curvature += (q_.slope(face[i]) - before[i]) * step[i];
        for (; length > 0; length = length > 1e-3 ? length / 2 : 0) {
            change = length * slope + length * length * std::abs(curvature) / 2;
            for (const Group& group : groups)
                change += group.strength * growth(
                                               group, [&](Index i) { return from[i]; },
                                               [&](Index i) { return length * step[i]; });
            if (change < 0) break;
        }
        for (Index i = 0; i < n; ++i) q_.move(face[i], (length - 1) * step[i]);
        return length > 0 ? -change : 0;
    }

    Quadratic<T>& q_;
    const std::vector<Group>& groups_;
    const double softness_;
    std::vector<double> from_, slopes_, linear_, metric_, rooms_;
    Square<double> factor_;
    double spent_ = 0;
};
