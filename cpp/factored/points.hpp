// Between the caller's weights, which are for X as it is, and those in play, for centred columns.
// A weight's key is feature * scores + score.
#pragma once

#include <map>

#include "factored/penalty.hpp"

// The start's nonzero groups, and every weight without a lasso that can move. `values` has one for
// each of the `count` keys, and then the intercepts.
inline Weights in_play(Design& design, const Penalty& penalty, Index scores, bool has_intercept,
                       const Index* keys, const double* values, Index count) {
    const Index d = design.features, *const group = penalty.strengths.group;
    std::vector<double> intercepts(values + count, values + count + scores);
    std::map<Index, double> nonzeros;
    std::vector<char> is_used(group ? d : 0);
    for (Index i = 0; i < count; ++i) {
        if (values[i] == 0) continue;
        nonzeros[keys[i]] = values[i];
        intercepts[keys[i] % scores] += design.centre(keys[i] / scores) * values[i];
        if (group) is_used[group[keys[i] / scores]] = true;
    }
    Weights weights;
    const auto add = [&](Index l, Index k, double value) {
        const Interval bounds = penalty.bounds(l, k);
        if (penalty.scale(l) == 0 || bounds.low == bounds.high) return;
        weights.emplace_back(penalty.weight(l, k, design.column(l))).value = value;
    };
    const auto is_whole = [&](Index l) {
        return penalty.alpha * penalty.strengths.l1[l] == 0 || (group && is_used[group[l]]);
    };
    for (Index k = 0; has_intercept && k < scores; ++k) add(d, k, intercepts[k]);
    for (Index l = 0; l < d; ++l) {
        if (!is_whole(l)) continue;
        const Index before = Index(weights.size());
        for (Index k = 0; k < scores; ++k) {
            const auto found = nonzeros.find(l * scores + k);
            add(l, k, found == nonzeros.end() ? 0 : found->second);
        }
        // The steps keep the sum of a feature's unbounded weights, whose best value is zero.
        const auto own = weights.begin() + before;
        const auto is_endless = [](const Weight& w) { return w.bounds.is_endless(); };
        if (scores == 1 || std::count_if(own, weights.end(), is_endless) < scores) continue;
        double sum = 0;
        for (auto w = own; w != weights.end(); ++w) sum += w->value;
        for (auto w = own; w != weights.end(); ++w) w->value -= sum / double(scores);
    }
    for (const auto& [key, value] : nonzeros)
        if (!is_whole(key / scores)) add(key / scores, key % scores, value);
    return weights;
}

// Each has its nonzeros in order of their keys, and an intercept for each score.
struct Points {
    std::vector<Index> starts{0}, keys;
    std::vector<double> values, intercepts;

    void add(const Weights& weights, const Design& design, Index scores) {
        std::vector<std::pair<Index, double>> nonzeros;
        intercepts.resize(intercepts.size() + scores);
        for (const Weight& w : weights) {
            const bool is_intercept = w.feature == design.features;
            intercepts.end()[w.score - scores] +=
                w.value * (is_intercept ? 1 : -design.centre(w.feature));
            if (!is_intercept && w.value != 0)
                nonzeros.emplace_back(w.feature * scores + w.score, w.value);
        }
        std::sort(nonzeros.begin(), nonzeros.end());
        for (const auto& [key, value] : nonzeros) keys.push_back(key), values.push_back(value);
        starts.push_back(Index(keys.size()));
    }
};
