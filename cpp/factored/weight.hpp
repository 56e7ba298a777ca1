// A weight in play, or an intercept.
#pragma once

#include <numeric>
#include <vector>

#include "factored/design.hpp"
#include "penalty/bounds.hpp"

struct Weight {
    Index feature, score;
    Design::Column column;
    Interval bounds;
    double l1, l2;  // at the present alpha
    double value = 0, step = 0;
    double slope = 0;  // of the loss
    // Its entry in a unit vector along its group, which under a lasso is its sign. A group that has
    // just entered is still zero, and has the direction in which it will grow.
    double sign = 0;
    double earlier = 0;        // its value at the path's last point but one
    Index slot = -1;           // its row in the Hessian, once it has one
    bool is_released = false;  // it is held, but will move in the next step

    double penalty_slope() const { return l1 * sign + l2 * value; }
    double descent() const { return -(slope + penalty_slope()); }
    // At zero: its dual variable, which is minus the slope in units of the lasso.
    double dual() const { return bounds.blocks(0, -slope) ? 0 : -slope / l1; }
};

using Weights = std::vector<Weight>;

// Some weights in order of score, as the passes take them.
struct ByScore {
    struct Term {
        Design::Column column;
        Index score, place;
    };
    std::vector<Index> start;
    std::vector<Term> terms;

    template <class Chosen>
    ByScore(const Weights& weights, Index scores, Chosen is_chosen) : start(scores + 1) {
        for (const Weight& w : weights) start[w.score] += is_chosen(w);
        std::partial_sum(start.begin(), start.end(), start.begin());
        terms.resize(size());
        for (Index a = Index(weights.size()); a--;)
            if (const Weight& w = weights[a]; is_chosen(w))
                terms[--start[w.score]] = {w.column, w.score, a};
    }

    Index size() const { return start.back(); }
};
