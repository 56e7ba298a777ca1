// Minimises a model with norms or bounds. Proximal steps decide which weights are zero or held, and
// between them conjugate gradients run on the rest, where the penalty is smooth.
#pragma once

#include "newton/conjugate_gradients.hpp"
#include "penalty/descent.hpp"

// The weights of the nonzero groups that no bound holds, with the norms expanded to second order.
template <class T>
class Face {
  public:
    Face(Model<T>& model, const std::vector<Group>& groups, double* slope)
        : model_(model),
          slope_(slope),
          scale_(model.at.size()),
          along_(model.at.size()),
          bend_(model.at.size()) {
        T *scale = scale_, *residual = model.residual;
        const T* diagonal = model.metric.diagonal;
        std::fill_n(scale, model.at.size(), kInfinity<T>);
        std::fill_n(residual, model.at.size(), T(0));
        for (const Group& group : groups) {
            const Index first = group.first, end = first + group.size;
            double radius = 0, stiffness = 0;
            for (Index e = first; e < end; ++e) radius += model.point(e) * model.point(e);
            radius = group.size == 1 ? std::abs(model.point(first)) : std::sqrt(radius);
            if ((radius == 0 && group.strength > 0) || (group.size == 1 && model.is_held(first)))
                continue;
            const double bend = group.size > 1 ? group.strength / radius : 0;
            for (Index e = first; e < end; ++e) {
                if (group.size > 1 && model.is_held(e)) continue;
                if (!model.limits.empty()) loose_.push_back(e);
                const double along = group.strength > 0 ? model.point(e) / radius : 0;
                along_[e] = T(along), bend_[e] = T(bend * std::max(1 - along * along, 0.0));
                scale[e] = diagonal[e] + bend_[e];
                residual[e] = T(-slope[e] - group.strength * along);
                stiffness += diagonal[e] * along * along;
            }
            const bool may_cross = group.size > 1 || model.limits.empty() ||
                                   model.limits[first].towards(-model.point(first)) != 0;
            if (group.strength > 0 && may_cross)
                rays_.push_back({group, radius, 0, stiffness, T(bend)});
        }
        model.metric.for_blocks([&](Index b, int) {
            Metric<T>::factorise(
                model.metric.blocks[b], [&](Index e) { return scale[e] < kInfinity<T>; },
                [&](Index e) { return double(bend_[e]); });
        });
    }

    const T* scale() const { return scale_; }
    bool is_interrupted() { return false; }

    bool is_balanced(Index l) const {
        const T *first = scale_ + model_.at.support.begin(l),
                *end = first + model_.at.support.scores;
        return model_.is_balanced(l) &&
               (model_.limits.empty() || std::find(first, end, kInfinity<T>) == end);
    }

    double bend() {
        const T* p = model_.direction;
        double curvature = 0;
        for (Ray& ray : rays_) {
            const Index first = ray.group.first, size = ray.group.size;
            ray.rate =
                size == 1 ? along_[first] * p[first] : dot<T>(&along_[first], p + first, size);
            if (size > 1)
                curvature +=
                    ray.bend *
                    std::max(dot<T>(p + first, p + first, size) - ray.rate * ray.rate, 0.0);
        }
        return curvature;
    }

    // A step may carry groups through zero, or weights past their bounds, as long as bringing them
    // back costs less than it gains.
    double admit(double length, double energy, double curvature) {
        double regret = regret_at(length);
        for (int cuts = 0; length > 0 && regret - regret_ > kMostRegret * length *
                                                                (energy - length * curvature / 2);
             regret = regret_at(length))
            length = ++cuts < 30 ? length / 2 : 0;
        regret_ = regret;
        const T *p = model_.direction, *scale = scale_;
        T* image = model_.image;
        model_.at.sum([&](Index begin, Index end) {
            axpy(slope_ + begin, length, image + begin, end - begin);
            for (Index e = begin; e < end; ++e) image[e] = scale[e] < kInfinity<T> ? image[e] : 0;
            return 0;
        });
        for (Ray& ray : rays_) {
            ray.radius += length * ray.rate;
            if (ray.bend == 0) continue;
            axpy(image + ray.group.first, ray.bend, p + ray.group.first, ray.group.size);
            axpy(image + ray.group.first, T(-ray.bend * ray.rate), &along_[ray.group.first],
                 ray.group.size);
        }
        return length;
    }

  private:
    static constexpr double kMostRegret = 0.8;  // of a step's gain

    // A group's position and speed along the direction that it had at first.
    struct Ray {
        Group group;
        double radius, rate, stiffness;
        T bend;
    };

    double regret_at(double length) const {
        double regret = 0;
        for (const Ray& ray : rays_)
            if (const double past = -(ray.radius + length * ray.rate); past > 0)
                regret += past * std::min(2 * ray.group.strength, ray.stiffness * past / 2);
        const T *p = model_.direction, *diagonal = model_.metric.diagonal;
        for (const Index e : loose_) {
            const double x = model_.point(e) + length * p[e], past = x - model_.limits[e].clip(x);
            regret += diagonal[e] * past * past / 2;
        }
        return regret;
    }

    Model<T>& model_;
    double* slope_;
    Vector<T> scale_;
    std::vector<T> along_, bend_;
    std::vector<Ray> rays_;
    std::vector<Index> loose_;  // the coordinates on the face, if there are bounds
    double regret_ = 0;
};

template <class T>
class Alternation {
  public:
    explicit Alternation(Model<T>& model)
        : model_(model),
          at_(model.at),
          step_(model.request.step),
          slope_(model.slope.data()),
          gradient_(at_.size()),
          point_(at_.size()),
          move_(at_.size()) {
        const Support& support = at_.support;
        for (Index l = 0; l < support.features; l = model.penalty.end(l))
            if (at_.reach[l] > 0)
                for_groups(support, model.penalty, l,
                           [&](Group group) { groups_.push_back(group); });
        for (Index e = support.weights(); at_.intercept && e < at_.size(); ++e)
            groups_.push_back({e, 1, 0});
        partition();
    }

    void run() {
        Outcome& outcome = model_.outcome;
        save();
        const double first = proximal_step();
        outcome.gain = gain_since_saved();
        for (double promise = first; !outcome.solved && !model_.is_exhausted();) {
            if (model_.renew_metric()) partition();
            save();
            const double tolerance = model_.request.tolerance * model_.strictness(outcome.gain);
            const double wanted = promise > 0 ? tolerance * first / promise : 1;
            Face<T> face(model_, groups_, slope_);
            conjugate_gradients(model_, face,
                                std::clamp(wanted, std::min(tolerance, kLoosest), kLoosest));
            project();
            promise = proximal_step();
            double gain = gain_since_saved();
            // Conjugate gradients went too far from where the face holds.
            for (const double share : {0.25, 0.0}) {
                if (gain >= 0) break;
                retreat(share);
                promise = proximal_step();
                gain = gain_since_saved();
            }
            outcome.gain += gain;
            outcome.solved =
                !(gain > 0.1 * tolerance * outcome.gain) ||
                (promise <= tolerance * first &&
                 (gain <= kCalm * outcome.gain || promise <= tolerance * tolerance * first));
        }
    }

  private:
    static constexpr double kLoosest = 0.1;   // tolerance of one run of conjugate gradients
    static constexpr double kCalm = 0.3;      // of the whole gain: the most that the last turn adds
    static constexpr double kRoughly = 0.03;  // tolerance of the descent in an inexact metric
    // The model's curvature along a proximal step, over the metric's. At 2 the step gains nothing.
    static constexpr double kMostOvershoot = 1.8;
    static constexpr double kUnfit = 4;  // a stiffness that calls for a fresh metric

    // Lists of groups that the metric does not couple.
    void partition() {
        const Metric<T>& metric = model_.metric;
        lists_.clear();
        if (metric.shape.whole() || (model_.penalty.grouped && !metric.blocks.empty()))
            return lists_.push_back(groups_);
        std::vector<std::int32_t> owner(at_.size(), -1);
        const Index blocks = Index(metric.blocks.size()), spare = at_.parts();
        for (Index b = 0; b < blocks; ++b)
            for (const Index e : metric.blocks[b].members) owner[e] = std::int32_t(b);
        lists_.resize(blocks + spare);
        for (const Group& group : groups_)
            lists_[owner[group.first] >= 0 ? owner[group.first]
                                           : blocks + group.first * spare / at_.size()]
                .push_back(group);
    }

    // Brings the weights back within their bounds.
    void project() {
        if (model_.limits.empty()) return;
        std::fill(move_.begin(), move_.end(), 0.0);
        bool is_outside = false;
        for (Index e = 0; e < at_.support.weights(); ++e) {
            point_[e] = model_.point(e);
            move_[e] = model_.limits[e].clip(point_[e]) - point_[e];
            is_outside |= move_[e] != 0;
        }
        if (is_outside) try_move(), take_move();
    }

    // Completes the move with the intercepts' response to it. Returns its curvature.
    double try_move() {
        const Support& support = at_.support;
        const T* mean = model_.metric.mean;
        double* intercepts = move_.data() + support.weights();
        for (Index l = 0; model_.metric.is_centred() && l < support.features; ++l)
            support.for_feature(l, [&](Index e, Index k) { intercepts[k] -= mean[e] * move_[e]; });
        std::copy(move_.begin(), move_.end(), static_cast<T*>(model_.direction));
        return model_.multiply();
    }

    void take_move() {
        axpy(slope_, 1.0, static_cast<T*>(model_.image), at_.size());
        const Index n = at_.support.weights();
        for (Index e = 0; e < n; ++e)  // zeros are exact
            step_[e] = point_[e] + move_[e] == 0 ? -model_.request.weights[e] : step_[e] + move_[e];
        for (Index e = n; e < at_.size(); ++e) step_[e] += move_[e];
    }

    // Returns the fall that the metric promised, which measures the distance from the optimum.
    double proximal_step() {
        const Support& support = at_.support;
        const Index n = support.weights();
        const T* mean = model_.metric.mean;
        for (double& stiffness = model_.stiffness;;) {
            const double centring = model_.metric.is_centred();
            for (Index l = 0; l < support.features; ++l)
                support.for_feature(l, [&](Index e, Index k) {
                    gradient_[e] = slope_[e] - centring * mean[e] * slope_[n + k];
                });
            std::copy(slope_ + n, slope_ + at_.size(), gradient_.begin() + n);
            for (Index e = 0; e < at_.size(); ++e)
                gradient_[e] *= 1 / stiffness, point_[e] = model_.point(e);
            descend(stiffness);
            const double curvature = try_move();
            double fall = -dot<double>(slope_, move_.data(), at_.size());
            for (const Group& group : groups_)
                fall -= group.strength * growth(
                                             group, [&](Index e) { return point_[e]; },
                                             [&](Index e) { return move_[e]; });
            if (!(fall > 0)) return 0;
            const double promise = fall * stiffness / 2, overshoot = curvature / fall;
            stiffness = std::max(stiffness * std::max(overshoot, 0.7), 1.0);
            if (stiffness > kUnfit && model_.renew_metric(true)) partition();
            if (overshoot > kMostOvershoot && !model_.is_exhausted()) continue;
            if (!(overshoot <= kMostOvershoot)) return promise;
            take_move();
            balance();
            return promise;
        }
    }

    void descend(double stiffness) {
        const Metric<T>& metric = model_.metric;
        Quadratic<T> quadratic(metric, gradient_.data(), point_.data(), move_.data(),
                               model_.limits);
        // The Hessian's own step is worth finding exactly; a rougher metric's only roughly.
        const double budget =
            metric.shape.exact ? 5 * metric.shape.cost + 1e6 : 2 * model_.product_cost();
        parallel_tasks(threads_for(budget, at_.threads), Index(lists_.size()), [&](Index i, int) {
            const bool coupled = i < Index(metric.blocks.size());
            Descent<T>(quadratic, lists_[i], stiffness)
                .run(metric.shape.exact ? std::max(model_.request.tolerance / 10, 1e-6) : kRoughly,
                     coupled ? budget * double(lists_[i].size()) / double(groups_.size()) : 1);
        });
    }

    // Shifts the weights of each feature that has them all, as far as the penalty gains by it.
    void balance() {
        const Support& support = at_.support;
        const Strengths& penalty = model_.penalty;
        const Index m = support.scores;
        const T* extra = model_.extra;
        std::vector<double> w, shifts;
        for (Index l = 0; m > 1 && l < support.features; l = penalty.end(l)) {
            const Index first = support.begin(l), size = support.begin(penalty.end(l)) - first;
            if (size < m * (penalty.end(l) - l) || at_.reach[l] == 0) continue;
            shifts.clear();
            // The damping is not blind to a shift, and may allow only part of it.
            double slope = 0, curvature = 0;
            for (Index e = first; e < first + size; e += m) {
                const auto point = [&](Index k) { return model_.point(e + k); };
                w.resize(m);
                for (Index k = 0; k < m; ++k) w[k] = point(k);
                const double best = best_shift(w, penalty.l1[l], penalty.l2[l], penalty.grouped);
                const double shift =
                    allowed_shift(penalty.bounds, l + (e - first) / m, m, point, best);
                shifts.insert(shifts.end(), m, shift);
                slope += shift * sum_of(slope_ + e, m);
                curvature += shift * shift * sum_of(extra + e, m);
            }
            const auto change = [&](double share) {
                double total = share * (share * curvature / 2 - slope);
                for_groups(support, penalty, l, [&](Group group) {
                    total +=
                        group.strength * growth(
                                             group, [&](Index e) { return model_.point(e); },
                                             [&](Index e) { return -share * shifts[e - first]; });
                });
                return total;
            };
            double share = curvature > 0;
            for (int cuts = 0; share != 0 && !(change(share) < 0); ++cuts)
                share = cuts < 3 ? share / 3 : 0;
            for (Index e = first; share != 0 && e < first + size; ++e) {
                const double shift = share * shifts[e - first];
                step_[e] = model_.point(e) == shift ? -model_.request.weights[e] : step_[e] - shift;
                slope_[e] -= extra[e] * shift;
            }
        }
    }

    void save() {
        saved_step_.assign(step_, step_ + at_.size());
        saved_slope_.assign(slope_, slope_ + at_.size());
    }

    double gain_since_saved() const {
        const double* w = model_.request.weights;
        const auto moved = [&](Index e) { return step_[e] - saved_step_[e]; };
        double change = 0;
        for (Index e = 0; e < at_.size(); ++e)
            change += (slope_[e] + saved_slope_[e]) * moved(e) / 2;
        for (const Group& group : groups_)
            change += group.strength *
                      growth(group, [&](Index e) { return w[e] + saved_step_[e]; }, moved);
        return -change;
    }

    // Keeps a `share` of the way from what was saved.
    void retreat(double share) {
        for (Index e = 0; e < at_.size(); ++e) {
            step_[e] = saved_step_[e] + (share > 0 ? share * (step_[e] - saved_step_[e]) : 0);
            slope_[e] = saved_slope_[e] + (share > 0 ? share * (slope_[e] - saved_slope_[e]) : 0);
        }
    }

    Model<T>& model_;
    const Coordinates at_;
    double *const step_, *const slope_;
    std::vector<Group> groups_;
    std::vector<std::vector<Group>> lists_;
    std::vector<double> gradient_, point_, move_, saved_step_, saved_slope_;
};
