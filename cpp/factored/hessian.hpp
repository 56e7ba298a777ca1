// The loss's Hessian over the weights in play: exact, but at an earlier point, the anchor.
//
// It is renewed as skis are bought: once the extra steps that its age has caused have cost as much
// as a renewal. Until then a `scale` makes up for the rows that have grown surer since.
#pragma once

#include "factored/gram.hpp"

class Hessian {
  public:
    explicit Hessian(Loss& loss) : loss_(loss) {}

    double operator()(Index a, Index b) const { return rows_[std::max(a, b)][std::min(a, b)]; }
    double operator()(const Weight& a, const Weight& b) const { return (*this)(a.slot, b.slot); }
    double scale() const { return scale_; }

    // The point has moved, at a `cost` that a fresh Hessian would have saved.
    void age(double cost) { rent_ += cost; }
    void expire() { rent_ = kInfinity<double>; }

    // Gives every weight a slot. Returns whether that took a renewal, which has `further_cost`.
    bool update(Weights& weights, double further_cost) {
        const double all = double(weights.size());
        const auto lacking = double(
            std::count_if(weights.begin(), weights.end(), [](auto& w) { return w.slot < 0; }));
        const double extension = lacking ? cost(all, lacking) + lacking * all * all / 2 : 0;
        const bool is_due = rent_ + extension >= cost(all, all) + further_cost;
        if (is_due) {
            loss_.anchor(), rows_.clear();
            for (Weight& w : weights) w.slot = -1;
            scale_ = 1, rent_ = 0;
        }
        if (is_due || lacking) extend(weights);
        return is_due;
    }

    // Matches the secant along the weights' steps, over which the loss's slope rose by `rise`.
    void rescale(const Weights& weights, double rise) {
        std::vector<double> step(rows_.size());
        for (const Weight& w : weights)
            if (w.slot >= 0) step[w.slot] = w.step;
        double foreseen = 0;
        for (std::size_t a = 0; a < step.size(); ++a)
            if (step[a] != 0)
                foreseen +=
                    step[a] * (2 * dot<double>(&rows_[a][0], &step[0], a) + rows_[a][a] * step[a]);
        if (rise > 0 && foreseen > 0)
            scale_ = std::clamp(rise / foreseen, scale_ / kMostChange, scale_ * kMostChange);
    }

  private:
    static constexpr double kMostChange = 2;  // in one step, which sees only one direction

    // In multiply-adds. Those of a blocked product are about twice as fast as a pass's.
    double cost(double all, double lacking) const {
        return loss_.rows() * (3 * all + lacking * (all - lacking / 2) / 2);
    }

    // At the anchor, so that it stays one exact Hessian.
    void extend(Weights& weights) {
        const Gram gram(loss_, weights);
        for (Weight& w : weights)
            if (w.slot < 0) w.slot = Index(rows_.size()), rows_.emplace_back(w.slot + 1);
        gram.each([&](Index a, Index b, double entry) {
            const auto [low, high] = std::minmax(weights[a].slot, weights[b].slot);
            rows_[high][low] = entry;
        });
    }

    Loss& loss_;
    std::vector<std::vector<double>> rows_;  // the lower triangle, by slot
    double scale_ = 1, rent_ = kInfinity<double>;
};
