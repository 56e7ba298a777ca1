// The penalty: the norm of (l1 w) over each group, a ridge, and bounds.
// A lasso is the case in which every weight is a group of its own.
#pragma once

#include <cmath>

#include "factored/weight.hpp"

class Penalty {
  public:
    // For each feature.
    struct Strengths {
        const double *l1, *l2;  // at alpha = 1
        const double* scale;    // the root mean square of its centred column, or 0 if that is idle
        const Index* group;     // below the number of features; null for a lasso
        Bounds bounds;
    };

    const Strengths strengths;
    double alpha;

    Penalty(const Strengths& strengths, Index features, double alpha)
        : strengths(strengths),
          alpha(alpha),
          features_(features),
          sums_(strengths.group ? features : 0) {}

    bool is_grouped() const { return strengths.group; }

    double scale(Index l) const { return l < features_ ? strengths.scale[l] : 1; }
    bool is_intercept(const Weight& w) const { return w.feature == features_; }

    Interval bounds(Index l, Index k) const {
        return strengths.bounds && l < features_ ? strengths.bounds(l, k) : Interval{};
    }

    // A weight at zero, under the present alpha.
    Weight weight(Index l, Index k, Design::Column column = {}) const {
        Weight w{l, k, column, bounds(l, k), 0, 0};
        return weigh(w), w;
    }

    void weigh(Weight& w) const {
        if (is_intercept(w)) return;
        w.l1 = alpha * strengths.l1[w.feature], w.l2 = alpha * strengths.l2[w.feature];
    }

    bool share_group(const Weight& a, const Weight& b) const {
        return &a == &b || (is_grouped() && a.l1 > 0 && b.l1 > 0 &&
                            strengths.group[a.feature] == strengths.group[b.feature]);
    }

    // For each weight, the sum of term(member) over its group; zero if it has no lasso.
    template <class Term>
    std::vector<double> group_sums(const Weights& weights, Term term) {
        std::vector<double> sums(weights.size());
        const auto each = [&](auto body) {
            for (std::size_t a = 0; a < weights.size(); ++a)
                if (weights[a].l1 > 0)
                    body(a, is_grouped() ? sums_[strengths.group[weights[a].feature]] : sums[a]);
        };
        each([&](std::size_t a, double& sum) { sum += term(weights[a]); });
        if (!is_grouped()) return sums;
        each([&](std::size_t a, double& sum) { sums[a] = sum; });
        each([&](std::size_t, double& sum) { sum = 0; });
        return sums;
    }

    template <class Entry>
    std::vector<double> group_norms(const Weights& weights, Entry entry) {
        auto norms = group_sums(weights, [&](const Weight& w) { return entry(w) * entry(w); });
        for (double& norm : norms) norm = std::sqrt(norm);
        return norms;
    }

    std::vector<double> radii(const Weights& weights) {
        return group_norms(weights, [](const Weight& w) { return w.l1 * w.value; });
    }

    // A group stays at zero while this is at most 1.
    std::vector<double> dual_norms(const Weights& weights) {
        return group_norms(weights, [](const Weight& w) { return w.dual(); });
    }

    // Points the signs of the nonzero groups along their values.
    void align(Weights& weights) {
        const auto radius = radii(weights);
        for (std::size_t a = 0; a < weights.size(); ++a)
            if (radius[a] > 0) weights[a].sign = weights[a].l1 * weights[a].value / radius[a];
    }

    double value(const Weights& weights) {
        const auto radius = radii(weights);
        double sum = 0;
        for (std::size_t a = 0; a < weights.size(); ++a) {
            const Weight& w = weights[a];
            if (radius[a] > 0) sum += w.l1 * w.value / radius[a] * w.l1 * w.value;
            sum += w.l2 * w.value * w.value / 2;
        }
        return sum;
    }

  private:
    const Index features_;
    std::vector<double> sums_;  // by group, and zero between uses
};
