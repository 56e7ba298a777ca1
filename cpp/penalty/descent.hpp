// Minimises a subproblem plus strength * |x| over single weights or over features' groups:
// coordinate descent finds the zeros, and Newton steps on the rest overcome bad conditioning.
#pragma once

#include "penalty/subproblem.hpp"

template <class T>
class Descent {
  public:
    Descent(Subproblem<T>& q, const Support& support, const double* strength, bool grouped)
        : q_(q), x_(q.x) {
        for (Index l = 0; l < support.features; ++l) {
            const Index first = support.begin(l), size = support.begin(l + 1) - first;
            if (size == 0 || q.frozen(first)) continue;
            if (grouped && strength[l] > 0) groups_.push_back({first, size, strength[l]});
            else
                for (Index e = first; e < first + size; ++e) groups_.push_back({e, 1, strength[l]});
        }
        for (Index e = support.weights(); e < support.size(); ++e)
            if (!q.frozen(e)) groups_.push_back({e, 1, 0});
    }

    // Ends when a sweep adds next to nothing to the gain, or, once the work exceeds `budget`
    // multiply-adds, when it adds little.
    void run(double budget) {
        double total = 0, paid = 0;
        for (int sweep = 0, newton_steps = 0; sweep < kMostSweeps && !Pool::cancelled(); ++sweep) {
            const double enough = (spent_ < budget ? 1e-6 : 1e-2) * total;
            double gain = 0, face = 0;
            for (const Group& group : groups_) {
                gain += group.size == 1 ? step_weight(group, enough / double(groups_.size()))
                                        : step_group(group);
                face += on_face(group) ? double(group.size) : 0;
            }
            total += gain;
            spent_ += 300 * double(groups_.size());
            bool settled = !(gain > enough);
            // Sweeps can crawl and look settled, so Newton has the last word if it is affordable.
            const double price = face * face * (face / 6 + 300);
            if (newton_steps < 8 && face < 4000 &&
                (price < spent_ - paid || (settled && price < budget - spent_))) {
                const double more = step_newton();
                total += more;
                paid = spent_ += price;
                ++newton_steps;
                settled = settled && !(more > enough);
            }
            if (settled) return;
        }
    }

  private:
    static constexpr int kMostSweeps = 300;

    struct Group {
        Index first, size;
        double strength;
    };

    static double norm(const double* x, Index size) {
        return size == 1 ? std::abs(*x) : std::sqrt(dot<double>(x, x, size));
    }

    bool on_face(const Group& group) const {
        return group.strength == 0 || norm(x_ + group.first, group.size) > 0;
    }

    // Moves that gain less than `least` are skipped: a move costs far more than a look.
    double step_weight(const Group& group, double least) {
        const Index e = group.first;
        const double x = x_[e], slope = q_.slope(e), curvature = q_.curvature(e);
        const double pull = curvature * x - slope, excess = std::abs(pull) - group.strength;
        if (x == 0 && excess <= 0) return 0;
        const double step =
            excess > 0 ? -(slope + std::copysign(group.strength, pull)) / curvature : -x;
        const double gain = curvature * step * step / 2;
        if (gain < least && excess > 0) return gain;
        q_.move(e, x + step);
        spent_ += q_.cost_of_move(e);
        return gain;
    }

    // A proximal step in the metric of B's diagonal, stiffened if the group's coupling overshoots.
    double step_group(const Group& group) {
        const Index first = group.first, size = group.size;
        from_.assign(x_ + first, x_ + first + size);
        slopes_.resize(size), pulls_.resize(size), metric_.resize(size);
        for (Index k = 0; k < size; ++k) slopes_[k] = q_.slope(first + k);
        const double start = norm(from_.data(), size);
        if (start == 0 && norm(slopes_.data(), size) <= group.strength) return 0;
        for (double stiffness = 1;;) {
            for (Index k = 0; k < size; ++k) {
                metric_[k] = stiffness * q_.curvature(first + k);
                pulls_[k] = metric_[k] * from_[k] - slopes_[k];
            }
            const double radius = shrunk_norm(group.strength, start);
            for (Index k = 0; k < size; ++k)
                q_.move(first + k, pulls_[k] * radius / (metric_[k] * radius + group.strength));
            double assumed = 0, actual = 0;
            for (Index k = 0; k < size; ++k) {
                const double step = x_[first + k] - from_[k];
                assumed += metric_[k] * step * step;
                actual += (q_.slope(first + k) - slopes_[k]) * step;
            }
            spent_ += double(size) * q_.cost_of_move(first);
            if (!(actual > 1.5 * assumed) || stiffness > double(size)) return assumed / 2;
            stiffness *= actual / assumed;
        }
    }

    // The r >= 0 at which |pulls / (metric r + strength)| = 1, by Newton on the concave reciprocal.
    double shrunk_norm(double strength, double radius) const {
        if (norm(pulls_.data(), Index(pulls_.size())) <= strength) return 0;
        for (int iteration = 0; iteration < 50; ++iteration) {
            double square = 0, rate = 0;
            for (std::size_t k = 0; k < pulls_.size(); ++k) {
                const double inverse = 1 / (metric_[k] * radius + strength),
                             ratio = pulls_[k] * inverse;
                square += ratio * ratio;
                rate += ratio * ratio * inverse * metric_[k];
            }
            const double step = square * (std::sqrt(square) - 1) / rate;
            radius = std::max(radius + step, 0.0);
            if (!(std::abs(step) > 1e-7 * radius)) break;
        }
        return radius;
    }

    // Newton's step on the nonzero groups, where the penalty is smooth. Returns the gain.
    double step_newton() {
        std::vector<Group> groups;
        std::vector<Index> face, owner;
        for (const Group& group : groups_)
            if (on_face(group)) {
                for (Index k = 0; k < group.size; ++k)
                    face.push_back(group.first + k), owner.push_back(Index(groups.size()));
                groups.push_back(group);
            }
        const Index n = Index(face.size()), stride = round_up(n, kPanel);
        // Per coordinate: its share of the group's direction, and the norm's curvature across it.
        std::vector<double> along(n), bend(n), unit(n), direction(stride), target(n);
        for (Index i = 0; i < n; ++i) {
            const Group& group = groups[owner[i]];
            const double radius = norm(x_ + group.first, group.size);
            along[i] = group.strength > 0 ? x_[face[i]] / radius : 0;
            bend[i] = group.size > 1 ? group.strength / radius : 0;
            unit[i] = 1 / std::sqrt(q_.curvature(face[i]) +
                                    bend[i] * std::max(1 - along[i] * along[i], 0.0));
            direction[i] = -unit[i] * (q_.slope(face[i]) + group.strength * along[i]);
            target[i] = x_[face[i]] / unit[i];
        }
        const Strided<double> factor{matrix_.reserve<double>(n * stride), stride};
        factorise_correlations(factor, n, [&](Index i, Index j) {
            const double within = owner[i] == owner[j] ? bend[i] * along[i] * along[j] : 0;
            return (q_.coupling(face[i], face[j]) - within) * unit[i] * unit[j];
        });
        solve_factorised(factor.read(), n, direction.data());

        // Follow the direction; a weight that reaches zero stays there, and the others bend around
        // it.
        std::vector<std::pair<Index, std::vector<double>>> pinned;
        while (!Pool::cancelled()) {
            double length = 1;
            Index blocker = -1;
            for (Index i = 0; i < n; ++i)
                if (bend[i] == 0 && along[i] * direction[i] < 0 &&
                    -target[i] / direction[i] < length)
                    length = -target[i] / direction[i], blocker = i;
            for (Index i = 0; i < n; ++i)
                target[i] += length * direction[i], direction[i] *= 1 - length;
            if (blocker < 0) break;
            target[blocker] = 0;
            std::vector<double> response(stride);
            response[blocker] = 1;
            solve_factorised(factor.read(), n, response.data());
            for (const auto& [i, earlier] : pinned)
                axpy(response.data(), -response[i] / earlier[i], earlier.data(), n);
            if (!(response[blocker] > 0)) break;
            axpy(direction.data(), -direction[blocker] / response[blocker], response.data(), n);
            pinned.emplace_back(blocker, std::move(response));
            for (const auto& pin : pinned) direction[pin.first] = 0;
        }
        for (Index i = 0; i < n; ++i) target[i] *= unit[i];
        return move_towards(groups, face, target);
    }

    // Moves the face to the target, or part of the way if that is better. Returns the gain.
    double move_towards(const std::vector<Group>& groups, const std::vector<Index>& face,
                        std::vector<double>& target) {
        const Index n = Index(face.size());
        std::vector<double> from(n), step(n), before(n), trial(n);
        for (Index i = 0; i < n; ++i)
            from[i] = x_[face[i]], step[i] = target[i] - from[i], before[i] = q_.slope(face[i]);
        const double slope = dot<double>(before.data(), step.data(), n);
        if (!std::isfinite(slope)) return 0;
        for (Index i = 0; i < n; ++i) q_.move(face[i], target[i]);
        double curvature = 0;
        for (Index i = 0; i < n; ++i) curvature += (q_.slope(face[i]) - before[i]) * step[i];
        for (double length = 1; length > 1e-3; length /= 2) {
            double change = length * slope + length * length * std::abs(curvature) / 2;
            for (Index i = 0; i < n; ++i) trial[i] = from[i] + length * step[i];
            Index i = 0;
            for (const Group& group : groups) {
                change +=
                    group.strength * (norm(&trial[i], group.size) - norm(&from[i], group.size));
                i += group.size;
            }
            if (!(change < 0)) continue;
            for (i = 0; i < n && length < 1; ++i) q_.move(face[i], trial[i]);
            return -change;
        }
        for (Index i = 0; i < n; ++i) q_.move(face[i], from[i]);
        return 0;
    }

    Subproblem<T>& q_;
    const double* const x_;
    std::vector<Group> groups_;
    std::vector<double> from_, slopes_, pulls_, metric_;
    Buffer matrix_;
    double spent_ = 0;
};
