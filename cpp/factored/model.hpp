// The objective's quadratic model over the weights in play, and its minimisation by the primal
// active-set method. Its curvature is the loss's, from `Hessian`, plus the penalty's.
#pragma once

#include "factored/factor.hpp"
#include "factored/hessian.hpp"
#include "factored/penalty.hpp"

class Model {
  public:
    // First those that move, in the order of the factor, and then those held at zero or a bound.
    Weights weights;
    Hessian hessian;

    Model(Loss& loss, Penalty& penalty) : hessian(loss), loss_(loss), penalty_(penalty) {}

    bool is_resolved(Index a) { return factor_.is_resolved(a); }

    // In multiply-adds.
    double step_cost() const {
        return loss_.pass_cost(size()) + 2 * size() * size() +
               penalty_.is_grouped() * factor_cost();
    }

    // Marks the held weights that their slopes would move, and returns whether there are any.
    // A group at zero needs a dual norm above `threshold`, and takes its direction.
    bool release(double threshold) {
        if (moving() == Index(weights.size())) return false;
        const auto in_use = groups_in_use(), norms = penalty_.dual_norms(weights);
        bool any = false;
        for (std::size_t a = moving(); a < weights.size(); ++a) {
            Weight& w = weights[a];
            if (w.l1 > 0 && !in_use[a]) {
                if (!(norms[a] > threshold)) continue;
                w.sign = w.dual() / norms[a];
            }
            any |= w.is_released |= !w.bounds.blocks(w.value, w.descent());
        }
        return any;
    }

    // Takes the groups that stay at zero out of play, and calls gone(weight) for their members.
    template <class Gone>
    void prune(Gone gone) {
        if (moving() == Index(weights.size())) return;
        const auto in_use = groups_in_use();
        std::size_t kept = moving();
        for (std::size_t a = kept; a < weights.size(); ++a)
            if (weights[a].l1 == 0 || in_use[a]) weights[kept++] = weights[a];
            else gone(weights[a]);
        weights.resize(kept);
    }

    // Brings the factor up to date, with the released weights.
    void factorise() {
        const auto is_released = [](const Weight& w) { return w.is_released; };
        const auto end =
            std::stable_partition(weights.begin() + moving(), weights.end(), is_released);
        for (Weight& w : weights) w.is_released = false;
        const bool is_renewed = hessian.update(weights, factor_cost());
        // A group's curvature changes with every step. A ridge's does more slowly, and can wait.
        const bool has_ridge = std::any_of(weights.begin(), end, [](auto& w) { return w.l2 > 0; });
        if (is_renewed || penalty_.is_grouped() || (has_ridge && factor_cost() < step_cost()))
            refactor(end - weights.begin());
        for (Index b = moving(); b < end - weights.begin(); ++b)
            factor_.append([&](Index a) {
                return hessian(weights[a], weights[b]) + (a == b ? ridge(weights[b]) : 0);
            });
    }

    // Sets the steps to the model's minimum: go towards that of the moving weights, hold the first
    // that meets zero or a bound, and go on. Returns the objective's slope along the steps.
    double minimise() {
        for (Weight& w : weights) w.step = 0;
        descent_.resize(moving());
        for (Index a = 0; a < moving(); ++a) descent_[a] = weights[a].descent() / hessian.scale();
        for (;;) {
            const auto direction = factor_.solve(descent_);
            const auto [length, blocker, vanishes] = first_obstacle(direction);
            for (Index a = 0; a < moving(); ++a)
                weights[a].step += length * direction[a], descent_[a] *= 1 - length;
            if (blocker < 0) break;
            if (vanishes) hold_at_zero(blocker);
            else hold(blocker, weights[blocker].bounds.towards(direction[blocker]));
        }
        double slope = 0;
        for (const Weight& w : weights) slope -= w.step * w.descent();
        return slope;
    }

    // Cuts steps that were set from outside short at the bounds and at zero.
    void confine() {
        for (Index a = Index(weights.size()); a--;) {
            const Weight& w = weights[a];
            const double end = w.value + w.step;
            if (a >= moving()) weights[a].step = 0;
            else if (end != w.bounds.clip(end)) hold(a, w.bounds.clip(end));
        }
        for (;;) {
            const auto reach = reaches();
            const auto crossed =
                std::find_if(reach.begin(), reach.end(), [](double r) { return r < 0; });
            if (crossed - reach.begin() >= moving()) return;
            hold_at_zero(crossed - reach.begin());
        }
    }

  private:
    // Times the loss's curvature. A group at zero is infinitely stiff across its direction.
    static constexpr double kStiffest = 1e5;

    struct Obstacle {
        double length = 1;
        Index blocker = -1;
        bool vanishes = false;  // its group reaches zero; or else the weight reaches a bound
    };

    Index moving() const { return factor_.size(); }
    double size() const { return double(weights.size()); }
    double factor_cost() const { return size() * size() * (size() / 6 + 8); }

    std::vector<double> groups_in_use() {
        const Weight* const held = weights.data() + moving();
        return penalty_.group_sums(
            weights, [&](const Weight& w) { return &w < held || w.value != 0 || w.is_released; });
    }

    // The factor is of the curvature over the Hessian's scale.
    double ridge(const Weight& w) const { return w.l2 / hessian.scale(); }

    // The loss is blind to a constant added to all of a feature's weights. Unless those have a
    // lasso each, or bounds, the best such constant is zero, and a term in its square keeps it
    // there. Returns that term's factor for each weight. Such a feature's weights stay side by
    // side.
    std::vector<double> gauges(Index count) const {
        std::vector<double> gauge(count);
        for (Index a = 0, run = 0; a < count; ++a) {
            const Weight& w = weights[a];
            const bool is_shiftable = (w.l1 == 0 || penalty_.is_grouped()) && w.bounds.is_endless();
            run = is_shiftable * (1 + (run > 0 && w.feature == weights[a - 1].feature ? run : 0));
            if (run < loss_.classes) continue;
            double trace = 0;
            for (Index b = a + 1 - run; b <= a; ++b) trace += hessian(weights[b], weights[b]);
            std::fill_n(&gauge[a + 1 - run], run, trace / double(run * run));
        }
        return gauge;
    }

    // A group's norm bends across its direction, but not along it.
    void refactor(Index count) {
        const auto gauge = gauges(count), radius = penalty_.radii(weights);
        const auto curvature = penalty_.group_sums(
            weights, [&](const Weight& w) { return hessian(w, w) / (w.l1 * w.l1); });
        std::vector<Index> slot(count);
        for (Index a = 0; a < count; ++a) slot[a] = weights[a].slot;
        factor_.reset(count, [&](Index a, double* row) {
            const Weight& v = weights[a];
            for (Index b = a; b < count; ++b) row[b] = hessian(slot[a], slot[b]);
            row[a] += ridge(v);
            for (Index b = a; b < count && weights[b].feature == v.feature; ++b) row[b] += gauge[a];
            if (v.l1 == 0 || !penalty_.is_grouped()) return;
            const double bend =
                std::min(1 / (radius[a] * hessian.scale()), kStiffest * curvature[a]);
            for (Index b = a; b < count; ++b)
                if (const Weight& w = weights[b]; penalty_.share_group(v, w))
                    row[b] += bend * v.l1 * w.l1 * ((a == b) - v.sign * w.sign);
        });
    }

    // How far each weight's group is from zero after the steps, along its direction.
    std::vector<double> reaches() {
        return penalty_.group_sums(
            weights, [](const Weight& w) { return w.l1 * w.sign * (w.value + w.step); });
    }

    Obstacle first_obstacle(const std::vector<double>& direction) {
        const auto reach = reaches(), fall = penalty_.group_sums(weights, [&](const Weight& w) {
            const Index a = &w - weights.data();
            return a < moving() ? -w.l1 * w.sign * direction[a] : 0;
        });
        Obstacle first;
        for (Index a = 0; a < moving(); ++a) {
            const auto meet = [&](double room, double speed, bool vanishes) {
                room = std::max(room, 0.0);
                if (first.length * speed > room) first = {room / speed, a, vanishes};
            };
            const Weight& w = weights[a];
            const double way = std::copysign(1.0, direction[a]);
            meet(reach[a], fall[a], true);
            meet(way * (w.bounds.towards(way) - w.value - w.step), way * direction[a], false);
        }
        return first;
    }

    // Makes the step of weight a end there. A group's members jump to zero from across its
    // direction, which the others make up for.
    void hold(Index a, double end) {
        const double step = end - weights[a].value, jump = step - weights[a].step;
        for (Index b = 0; jump != 0 && b < moving(); ++b)
            descent_[b] -= hessian(weights[b], weights[a]) * jump;
        weights[a].step = step;
        if (a >= moving()) return;
        std::rotate(weights.begin() + a, weights.begin() + a + 1, weights.begin() + moving());
        descent_.erase(descent_.begin() + a), factor_.drop(a);
    }

    void hold_at_zero(Index member) {
        std::vector<Index> group;
        for (Index a = Index(weights.size()); a--;)
            if (penalty_.share_group(weights[a], weights[member])) group.push_back(a);
        for (const Index a : group) hold(a, 0);
    }

    Loss& loss_;
    Penalty& penalty_;
    Factor factor_;
    std::vector<double> descent_;  // of the model at the steps so far, for the moving weights
};
