// The duality gap, from any probabilities q and the slopes g that they give. With v = -g it is
//
//     sum of s KL(q | p)  +  penalty(w) + penalty*(v) - v . w
//
// The conjugate is infinite unless v is within the lasso. So q is mixed with the labels, which
// multiplies v by theta and adds at most (1 - theta) times the loss. Nothing here trusts the step
// that led to q: its slopes come from a product with X of their own.
#pragma once

#include "factored/penalty.hpp"

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

// `weights` includes every group that may be outside its lasso. An unpenalised weight needs v = 0,
// which holds only up to rounding. Such a remainder is excused for an intercept, and for weight a
// if it `is_resolved(a)` from the others: along nearly dependent columns it may hide a real gain.
template <class Resolved>
double duality_gap(Weights weights, Penalty& penalty, double loss, double objective,
                   double divergence, Resolved is_resolved) {
    constexpr double kRoundings = 16;  // of a slope, whose residuals sum to about the objective
    const auto radius = penalty.radii(weights);
    const auto is_constrained = [&](const Weight& w) {
        return w.l2 == 0 || (w.l1 > 0 && radius[&w - weights.data()] == 0);
    };
    double gap = 0;
    for (Weight& w : weights) {
        const double rounding = kRoundings * kEpsilon * objective * penalty.scale(w.feature);
        const bool is_zero = w.l1 > 0 && radius[&w - weights.data()] == 0;
        if (is_zero) w.sign = 0;
        const bool is_borne = w.bounds.blocks(w.value, w.descent());  // by the bound's multiplier
        const bool is_excused = !is_zero && std::abs(w.descent()) <= rounding &&
                                (penalty.is_intercept(w) || is_resolved(&w - weights.data()));
        if (is_excused) gap += std::abs(w.descent() * w.value);
        if (is_borne || is_excused) w.slope = -w.penalty_slope();
        else if (w.l1 == 0 && w.l2 == 0) return kInfinity<double>;
        else w.slope -= std::copysign(rounding, w.descent());
    }
    const auto norms = penalty.group_norms(
        weights, [&](const Weight& w) { return is_constrained(w) * w.slope / w.l1; });
    double theta = 1;
    for (const double size : norms) theta = size * theta <= 1 ? theta : 1 / size;
    for (const Weight& w : weights) {
        const double excess = theta * w.slope + w.penalty_slope();
        gap += is_constrained(w) ? excess * w.value : excess * excess / (2 * w.l2);
    }
    return gap + theta * divergence + (1 - theta) * loss;
}
