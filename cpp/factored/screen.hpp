// Which groups out of play should enter, found without computing most of their slopes.
//
// The screen keeps all slopes under some earlier residuals r0. If r = c r0 + e, a slope is now
// within |column| |e| of c times what it was. Only the suspects that this leaves get a look, and
// once those have cost as much as all the slopes do, the screen is renewed.
#pragma once

#include <optional>

#include "factored/loss.hpp"
#include "factored/penalty.hpp"

class Screen {
  public:
    Screen(Design& design, Loss& loss, Penalty& penalty)
        : design_(design),
          loss_(loss),
          penalty_(penalty),
          stride_(round_up(design.features, kWidth)),
          norm_(stride_),
          inverse_l1_(stride_) {
        const auto& [l1, l2, scale, group, bounds] = penalty.strengths;
        for (Index l = 0; l < design.features; ++l) {
            norm_[l] = scale[l] * std::sqrt(loss.total_mass());
            if (penalty.alpha * l1[l] > 0 && scale[l] > 0)
                inverse_l1_[l] = 1 / l1[l], has_lasso_ = true;
        }
        if (!has_lasso_) return;
        reference_.emplace(design.rows, loss.classes);
        slopes_.resize(stride_ * loss.scores), in_play_.resize(design.features * loss.scores);
    }

    bool has_lasso() const { return has_lasso_; }

    // In multiply-adds, since the last call.
    double spent() { return std::exchange(spent_, 0); }

    void note(const Weight& w, bool is_in_play) {
        if (w.l1 > 0) in_play_[w.feature * loss_.scores + w.score] = is_in_play;
    }

    // The least alpha that holds at zero the features with no weight in play.
    double largest_alpha() {
        if (!has_lasso_) return 0;
        renew();
        const auto norms = bounds_on_dual_norms(std::vector<Drift>(loss_.scores));
        double largest = 0;
        for (Index l = 0; l < design_.features; ++l) {
            const char* const own = &in_play_[l * loss_.scores];
            if (norms[l] > largest && std::count(own, own + loss_.scores, 1) == 0)
                largest = norms[l];
        }
        return largest;
    }

    // With their slopes, the members of all groups out of play whose dual norm may exceed `near`.
    Weights suspects(double near) {
        if (!has_lasso_) return {};
        spent_ += 2.0 * double(slopes_.size());
        Weights found;
        const double price = design_.product_cost(loss_.scores);
        Index last = -1;
        each_suspect(drifts(), near, [&](Index l, Index k) {
            rent_ += kLook + double(design_.rows) +
                     (std::exchange(last, l) != l ? design_.column_cost(l) : 0);
            found.push_back(penalty_.weight(l, k));
            return rent_ < price;
        });
        if (rent_ < price) {
            for (Weight& w : found) w.column = design_.column(w.feature);
            if (!found.empty()) loss_.find_slopes(found);
            return found;
        }
        renew(), found.clear();
        each_suspect(std::vector<Drift>(loss_.scores), near, [&](Index l, Index k) {
            found.push_back(penalty_.weight(l, k));
            found.back().slope = slopes_[k * stride_ + l];
            return true;
        });
        return found;
    }

  private:
    // For one score: |c| and |e|, in the norm that weighs each row by the inverse of its mass.
    struct Drift {
        double factor = 1, distance = 0;
    };

    static constexpr double kLook = 300;  // multiply-adds that take as long as listing a suspect
    static constexpr double kCancelled = 1e-13;  // of |r|^2: what the formula for |e|^2 may lose

    void renew() {
        *reference_ = loss_.residuals, rent_ = 0, spent_ += design_.product_cost(loss_.scores);
        design_.multiply(*reference_, loss_.first, loss_.scores, {slopes_.data(), stride_});
    }

    std::vector<Drift> drifts() const {
        struct Sums {
            Doubles now{}, both{}, then{};
        };
        std::vector<Sums> sums(loss_.scores);
        for (Index t = 0; t < design_.tiles; ++t) {
            const Strip &inverse = loss_.inverse_mass().tile(t)[0],
                        *r = loss_.residuals.tile(t) + loss_.first,
                        *r0 = reference_->tile(t) + loss_.first;
            for (Index k = 0; k < loss_.scores; ++k) {
                Sums sum = sums[k];
                for (int v = 0; v < kVectors; ++v) {
                    sum.now += inverse[v] * r[k][v] * r[k][v];
                    sum.both += inverse[v] * r[k][v] * r0[k][v];
                    sum.then += inverse[v] * r0[k][v] * r0[k][v];
                }
                sums[k] = sum;
            }
        }
        std::vector<Drift> found;
        for (const Sums& sum : sums) {
            const double now = sum_lanes<double>(sum.now), both = sum_lanes<double>(sum.both),
                         then = sum_lanes<double>(sum.then);
            const double factor = then > 0 ? both / then : 0;
            found.push_back({std::abs(factor),
                             std::sqrt(std::max(now - factor * both, 0.0) + kCancelled * now)});
        }
        return found;
    }

    double bound(Index l, Index k, const Drift& drift) const {
        return (drift.factor * std::abs(slopes_[k * stride_ + l]) + norm_[l] * drift.distance) *
               inverse_l1_[l];
    }

    // For each feature, an alpha that surely holds all its weights at zero.
    std::vector<double> bounds_on_dual_norms(const std::vector<Drift>& drifts) const {
        const Index d = design_.features;
        std::vector<double> norms(d);
        const Index* group = penalty_.strengths.group;
        for (Index k = 0; k < loss_.scores; ++k) {
            double* __restrict out = norms.data();
            const Drift drift = drifts[k];
            if (group)
                for (Index l = 0; l < d; ++l) out[l] += bound(l, k, drift) * bound(l, k, drift);
            else
                for (Index l = 0; l < d; ++l) out[l] = larger(bound(l, k, drift), out[l]);
        }
        if (!group) return norms;
        std::vector<double> sums(d);
        for (Index l = 0; l < d; ++l) sums[group[l]] += norms[l];
        for (Index l = 0; l < d; ++l) norms[l] = inverse_l1_[l] > 0 ? std::sqrt(sums[group[l]]) : 0;
        return norms;
    }

    // For as long as body(feature, score) says so.
    template <class Body>
    void each_suspect(const std::vector<Drift>& drifts, double near, Body body) const {
        const auto norms = bounds_on_dual_norms(drifts);
        const double least = near * penalty_.alpha;
        for (auto found = norms.begin();
             (found = std::find_if(found, norms.end(), [=](double p) { return p > least; })) !=
             norms.end();
             ++found)
            for (Index l = found - norms.begin(), k = 0; k < loss_.scores; ++k) {
                const bool is_suspect = penalty_.is_grouped() || bound(l, k, drifts[k]) > least;
                if (is_suspect && !in_play_[l * loss_.scores + k] && !body(l, k)) return;
            }
    }

    Design& design_;
    Loss& loss_;
    Penalty& penalty_;
    const Index stride_;
    std::vector<double> norm_, inverse_l1_, slopes_;
    std::vector<char> in_play_;
    std::optional<Table> reference_;
    double spent_ = 0, rent_ = kInfinity<double>;
    bool has_lasso_ = false;
};
