// Newton's method on the weights in play, for one alpha after another. docs/algorithms.md has the
// method. Each point ends with a proof, or else the solver declines.
#pragma once

#include <functional>

#include "factored/model.hpp"
#include "factored/proof.hpp"
#include "factored/screen.hpp"

struct Limits {
    double tol;          // of the objective: the gap that ends a point
    double aim;          // and the gain below which a proof is tried
    Index most;          // weights in play, beyond which another solver is faster
    Index likely;        // weights that the optimum has at most
    bool has_few_steps;  // so that each is worth a new Hessian
};

class Solver {
  public:
    // Follows the start of a point and each iteration, with an estimate of what is left to gain.
    // It says whether to go on.
    using Record = std::function<bool(double objective, double left, const Weights&)>;

    Solver(Design& design, Loss& loss, Penalty& penalty, Weights start, const Limits& limits,
           Record record)
        : design_(design),
          loss_(loss),
          penalty_(penalty),
          model_(loss, penalty),
          screen_(design, loss, penalty),
          limits_(limits),
          record_(std::move(record)) {
        for (const Weight& w : start) {
            screen_.note(w, true);
            has_free_ |= w.l1 == 0 && w.l2 == 0 && !penalty.is_intercept(w);
        }
        model_.weights = std::move(start);
        evaluate();
    }

    const Weights& weights() const { return model_.weights; }
    double objective() const { return objective_; }
    double loss() const { return loss_value_; }

    // Moves to the optimum at `alpha`, which lies between the last one and the `next`.
    // Returns the gap, or NaN if it declines.
    double solve(double alpha, double next) {
        const bool is_first = alphas_.empty();
        const double last = is_first ? screen_.largest_alpha() : alphas_.back();
        alphas_.push_back(alpha), steps_ = 0, near_ = 1;
        reweigh(alpha);
        if (!is_first) predict();
        if (!record_(objective_, kInfinity<double>, weights())) return kDeclined;
        reweigh(stage_below(last));
        if (is_first) enter(screen_.suspects(near_));
        for (; penalty_.alpha > alpha; reweigh(stage_below(penalty_.alpha)), is_crowded_ = true)
            if (!pass_stage()) return kDeclined;
        near_ = std::max(next / alpha, kNearest);
        return converge();
    }

  private:
    static constexpr double kDeclined = std::numeric_limits<double>::quiet_NaN();
    static constexpr int kMostSteps = 200;  // at one alpha; Newton's method needs a tenth of that
    static constexpr int kPatience = 3;     // failed proofs, after which the Hessian is renewed
    static constexpr int kMostFailures = 3 * kPatience;
    static constexpr double kStage = 3;      // the fall of alpha that a few steps can follow
    static constexpr double kRough = 0.1;    // of the objective: a gain at which slopes tell much
    static constexpr double kNearest = 0.8;  // a lesser dual norm says little of the next alpha
    static constexpr double kFarthest = 3;   // times the last stride: a line is no guide beyond
    static constexpr Index kFirstRoom = 8;   // newcomers; a pass has room for so many at no cost
    static constexpr Index kLeeway = 2;      // times the most weights, for a while
    static constexpr double kArmijo = 1e-4, kCut = 0.25, kShortest = 1e-12;
    static constexpr double kNoise = 1e-13;  // of the objective: its rounding errors
    static constexpr double kVanished =
        1e-6;  // of the lightest row: an objective with no row wrong

    // What a step foresees.
    struct Foresight {
        Loss::Dual dual;
        Weights others;  // out of play, and near their lasso or beyond it
        bool has_newcomers;
    };

    // Far below the last alpha, most weights would enter only to leave again. So a lasso comes down
    // in stages.
    double stage_below(double alpha) const {
        const bool is_far =
            screen_.has_lasso() && alpha / kStage > alphas_.back() * std::sqrt(kStage);
        return is_far ? alpha / kStage : alphas_.back();
    }

    // Until all that should enter have. It counts as one iteration, at the alpha asked for.
    bool pass_stage() {
        for (is_crowded_ = true; is_crowded_;) {
            if (!find_step()) return false;
            if (gain_ <= kRough * objective_) look_ahead();
            if (!take_step()) return false;
        }
        const double penalty = (objective_ - loss_value_) * alphas_.back() / penalty_.alpha;
        return record_(loss_value_ + penalty, loss_value_ + penalty, weights());
    }

    // A fit that may not go on gets one more chance of a proof.
    double converge() {
        bool may_go_on = true;
        for (int failures = 0; failures < kMostFailures && find_step();) {
            const bool is_near = gain_ <= (may_go_on ? limits_.aim : limits_.tol) * objective_;
            if (is_near || (is_crowded_ && gain_ <= kRough * objective_)) {
                const Foresight foreseen = look_ahead();
                if (is_near && !foreseen.has_newcomers) {
                    const double gap = prove(foreseen);
                    if (gap <= limits_.tol * objective_) return gap;
                    // Such a gap is far above the gain only if the dual point itself is at fault.
                    if (!(gap * kRough <= gain_) && ++failures % kPatience == 0)
                        model_.hessian.expire();
                }
            }
            if (!may_go_on || !take_step()) break;
            may_go_on = record_(objective_, gain_, weights());
        }
        return kDeclined;
    }

    // Goes on along the line through the last two optima, in log(alpha), if that is better.
    void predict() {
        const auto alpha = alphas_.rbegin();
        const double ratio =
            alphas_.size() > 2 ? std::log(alpha[1] / alpha[0]) / std::log(alpha[2] / alpha[1]) : 0;
        for (Weight& w : model_.weights) {
            const double optimum = w.value + w.step;
            if (ratio < kFarthest) w.step += ratio * (optimum - w.earlier);
            w.earlier = optimum;
        }
        model_.confine();
        const double to_beat = objective_;
        const auto origin = values();
        if (!(move(origin, 1) <= to_beat)) move(origin, 0);
    }

    bool find_step() {
        penalty_.align(model_.weights);
        model_.release(threshold());
        model_.prune([&](const Weight& w) { screen_.note(w, false); });
        const bool seems_separable = has_free_ && objective_ < kVanished * loss_.least_mass();
        if (seems_separable || has_overflowed_ || is_too_large()) return false;
        model_.factorise();
        gain_ = -model_.minimise(), loss_slope_ = loss_slope();
        return std::isfinite(gain_);
    }

    // A lasso's nonzeros grow about as the root of alpha's fall.
    bool is_too_large() const {
        const double foreseen =
            double(weights().size()) * std::sqrt(penalty_.alpha / alphas_.back());
        return std::min(foreseen, double(limits_.likely)) > double(limits_.most);
    }

    // Backtracks until the objective has fallen enough, as far as rounding shows.
    bool take_step() {
        const double level = objective_ * (1 + kNoise), fall = kArmijo * std::max(gain_, 0.0);
        const auto origin = values();
        double length = 1;
        while (!(move(origin, length) <= level - length * fall))
            if ((length *= kCut) < kShortest) return false;
        if (length < 1 || limits_.has_few_steps) model_.hessian.expire();
        else model_.hessian.rescale(weights(), loss_slope() - loss_slope_);
        const double cost = model_.step_cost() + screen_.spent();
        model_.hessian.age(steps_++ ? cost : 0);
        return steps_ < kMostSteps;
    }

    // At the probabilities that the step foresees, the moving weights are at rest, so the others'
    // dual norms tell best which should enter.
    Foresight look_ahead() {
        const Loss::Dual dual = loss_.foresee(model_.weights, model_.hessian.scale());
        Weights others = enter(screen_.suspects(near_));
        return {dual, std::move(others), model_.release(threshold())};
    }

    // Brings the groups with the largest dual norms into play, about half as many as are nonzero.
    // Returns the others that are near their lasso.
    Weights enter(const Weights& suspects) {
        const auto is_nonzero = [](const Weight& w) { return w.value != 0; };
        const std::size_t room =
            kFirstRoom + std::count_if(weights().begin(), weights().end(), is_nonzero) / 2;
        const auto norms = penalty_.dual_norms(suspects);
        double least = near_;
        if (norms.size() > room) {
            auto order = norms;
            std::nth_element(order.begin(), order.begin() + room, order.end(), std::greater<>());
            least = std::max(least, order[room]);
        }
        is_crowded_ = least > threshold();
        // Ties and large groups come all at once, and their columns are not to be copied in vain.
        const auto admitted =
            std::count_if(norms.begin(), norms.end(), [=](double size) { return size >= least; });
        if (Index(weights().size()) + admitted > kLeeway * limits_.most)
            return is_crowded_ = has_overflowed_ = true, Weights{};
        Weights others;
        for (std::size_t a = 0; a < suspects.size(); ++a) {
            if (norms[a] >= least) {
                Weight& w = model_.weights.emplace_back(suspects[a]);
                w.column = design_.column(w.feature), screen_.note(w, true);
            } else if (norms[a] >= near_ && !is_crowded_) {
                others.push_back(suspects[a]);
            }
        }
        return others;
    }

    double prove(const Foresight& foreseen) {
        // Probabilities well above zero that meet the constraints also rule out separation.
        const Loss::Dual& dual = foreseen.dual;
        if (is_crowded_ || !(has_free_ ? dual.is_inside : dual.is_valid)) return kInfinity<double>;
        double offsets = 0;  // in the caller's terms, the scores are sums of larger numbers
        for (const Weight& w : weights()) offsets += std::abs(design_.centre(w.feature) * w.value);
        Weights all = weights();
        all.insert(all.end(), foreseen.others.begin(), foreseen.others.end());
        const double gap =
            duality_gap(std::move(all), penalty_, loss_value_, objective_, dual.divergence,
                        [&](Index a) { return model_.is_resolved(a); });
        return std::max(gap, 0.0) + (kNoise + kEpsilon * offsets) * objective_;
    }

    // What a dual norm must pass. A lesser excess costs the proof only a small part of its aim.
    double threshold() const { return 1 + std::max(limits_.aim / 8, kNoise); }

    void reweigh(double alpha) {
        if (alpha == penalty_.alpha) return;
        penalty_.alpha = alpha;
        for (Weight& w : model_.weights) penalty_.weigh(w);
        objective_ = loss_value_ + penalty_.value(weights());
    }

    double evaluate() {
        loss_value_ = loss_.evaluate(model_.weights);
        return objective_ = loss_value_ + penalty_.value(weights());
    }

    // To this `length` of the steps from `origin`. Returns the objective there.
    double move(const std::vector<double>& origin, double length) {
        for (std::size_t a = 0; a < origin.size(); ++a) {
            Weight& w = model_.weights[a];
            w.value = w.bounds.snap(origin[a], length * w.step);
        }
        return evaluate();
    }

    std::vector<double> values() const {
        std::vector<double> all(weights().size());
        for (std::size_t a = 0; a < all.size(); ++a) all[a] = weights()[a].value;
        return all;
    }

    double loss_slope() const {
        double sum = 0;
        for (const Weight& w : weights()) sum += w.step * w.slope;
        return sum;
    }

    Design& design_;
    Loss& loss_;
    Penalty& penalty_;
    Model model_;
    Screen screen_;
    const Limits limits_;
    const Record record_;
    std::vector<double> alphas_;  // so far
    double loss_value_ = 0, objective_ = 0;
    double gain_ = 0, loss_slope_ = 0;  // to first order, along the steps
    double near_ = 1;  // the dual norm from which a zero may enter at the next alpha
    int steps_ = 0;
    bool has_free_ = false;        // some feature has no penalty, so there may be no optimum
    bool has_overflowed_ = false;  // more should enter than can ever be in play
    bool is_crowded_ = false;      // more should enter than the last look had room for
};
