// The penalty's sparse part: a sum of strength * |x| over disjoint groups of coordinates. A lasso's
// groups are single weights.
#pragma once

#include <cmath>
#include <vector>

#include "penalty/bounds.hpp"

struct Group {
    Index first, size;
    double strength;
};

inline double norm(const double* x, Index size) {
    return size == 1 ? std::abs(*x) : std::sqrt(dot<double>(x, x, size));
}

// Per feature.
struct Strengths {
    const double *l1, *l2;
    bool grouped;
    const Index* ends = nullptr;  // if groups span features
    Bounds bounds = {};

    // The first feature that shares no group with l.
    Index end(Index l) const { return ends ? ends[l] : l + 1; }
};

// Calls body(group) on the weights of the features from l to penalty.end(l).
template <class Body>
ALWAYS_INLINE void for_groups(const Support& support, const Strengths& penalty, Index l,
                              Body body) {
    const Index first = support.begin(l), size = support.begin(penalty.end(l)) - first;
    if (size > 0 && penalty.grouped && penalty.l1[l] > 0) body(Group{first, size, penalty.l1[l]});
    else
        for (Index e = first; e < first + size; ++e) body(Group{e, 1, penalty.l1[l]});
}

// The norms and the ridge, where no group spans features.
inline double penalty_of(const Support& support, const Strengths& penalty, const double* weights) {
    double total = 0;
    for (Index l = 0; l < support.features; ++l) {
        const double* w = weights + support.begin(l);
        const Index count = support.begin(l + 1) - support.begin(l);
        if (count == 0) continue;
        if (penalty.l2[l] > 0) total += penalty.l2[l] * dot<double>(w, w, count) / 2;
        if (penalty.l1[l] > 0)
            for_groups(support, penalty, l, [&](Group group) {
                total += group.strength * norm(weights + group.first, group.size);
            });
    }
    return total;
}

// |x + step| - |x|, without the rounding errors of either norm.
template <class Point, class Step>
ALWAYS_INLINE double growth(const Group& group, Point x, Step step) {
    if (group.size == 1) {
        const double from = x(group.first), move = step(group.first);
        return from * (from + move) > 0 ? std::copysign(1.0, from) * move
                                        : std::abs(from + move) - std::abs(from);
    }
    double before = 0, change = 0;
    for (Index e = group.first; e < group.first + group.size; ++e)
        before += x(e) * x(e), change += step(e) * (2 * x(e) + step(e));
    return change == 0 ? 0
                       : change / (std::sqrt(before) + std::sqrt(std::max(before + change, 0.0)));
}

// The loss is blind to a constant added to all m weights of a feature. This is the c nearest 0 for
// which w - c has the least penalty. It reorders w.
inline double best_shift(std::vector<double>& w, double l1, double l2, bool grouped) {
    const Index m = Index(w.size());
    const double mean = sum_of(w.data(), m) / double(m);
    if (grouped || l1 == 0) return mean;
    // With i weights below c the slope vanishes at the i-th root; the minimiser is a median.
    for (Index i = 0; l2 > 0 && i <= m; ++i)
        w.push_back(mean + l1 / l2 * (1 - 2 * double(i) / double(m)));
    const auto middle = w.begin() + Index(w.size()) / 2;
    std::nth_element(w.begin(), middle, w.end());
    return w.size() % 2 ? *middle : std::clamp(0.0, *std::max_element(w.begin(), middle), *middle);
}
