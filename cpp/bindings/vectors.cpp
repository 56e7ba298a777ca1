// Loops over the weights.
#include <cmath>

#include "bindings/bindings.hpp"
#include "core/threads.hpp"
#include "penalty/norms.hpp"

namespace {

// The places of the weights whose size exceeds their feature's threshold.
nb::object exceeding(const Owned<Support>& owned, In<double> vector, In<double> threshold) {
    const Support support = owned.view;
    require(length(vector) == support.size() && length(threshold) == support.features,
            "a vector does not match its support");
    std::vector<Index> places;
    {
        nb::gil_scoped_release released;
        const double *values = vector.data(), *limit = threshold.data();
        Index count = 0;
        for (Index l = 0; l < support.features; ++l) {
            const Index first = support.begin(l), end = support.begin(l + 1);
            if (Index(places.size()) < count + end - first)
                places.resize(2 * (count + end - first));
            Index* place = places.data();
            for (Index e = first; e < end; ++e)
                place[count] = e, count += std::abs(values[e]) > limit[l];
        }
        places.resize(count);
    }
    return to_numpy(std::move(places));
}

// Clips the weights to their bounds, and adds to all those of each feature that has them all the
// constant that its penalty prefers. The intercepts' mean would only cost digits.
void balance(const Owned<Support>& owned, In<double> l1, In<double> l2, bool grouped,
             Out<double> weights, std::optional<In<double>> low, std::optional<In<double>> high) {
    const Support support = owned.view;
    require(length(weights) == support.size() && length(l1) == support.features &&
                length(l2) == support.features,
            "a vector does not match its support");
    const Bounds bounds = bounds_of(low, high, support);
    const Index m = support.scores;
    std::vector<double> copy;
    for (Index l = 0; l < support.features; ++l) {
        double* const all = weights.data();
        const auto snap = [&] {
            if (bounds)
                support.for_feature(l,
                                    [&](Index e, Index k) { all[e] = bounds(l, k).snap(all[e]); });
        };
        snap();
        if (m == 1 || support.begin(l + 1) - support.begin(l) < m) continue;
        double* const w = all + support.begin(l);
        copy.assign(w, w + m);
        const double best = best_shift(copy, l1.data()[l], l2.data()[l], grouped);
        const double shift = allowed_shift(bounds, l, m, [w](Index k) { return w[k]; }, best);
        for (Index k = 0; k < m; ++k) w[k] -= shift;
        if (shift != 0) snap();
    }
    double* const intercepts = weights.data() + support.weights();
    const double mean = m > 1 ? sum_of(intercepts, m) / double(m) : 0;
    for (Index k = 0; k < m; ++k) intercepts[k] -= mean;
}

double penalty(const Owned<Support>& owned, In<double> l1, In<double> l2, bool grouped,
               In<double> weights) {
    const Support support = owned.view;
    require(length(weights) == support.size() && length(l1) == support.features &&
                length(l2) == support.features,
            "a vector does not match its support");
    return penalty_of(support, {l1.data(), l2.data(), grouped}, weights.data());
}

// Of each feature's weights, in absolute value.
nb::object largest(const Owned<Support>& owned, In<double> vector) {
    const Support support = owned.view;
    require(length(vector) == support.size(), "a vector does not match its support");
    std::vector<double> sizes(support.features);
    for (Index l = 0; l < support.features; ++l) {
        const double* values = vector.data() + support.begin(l);
        const Index count = support.begin(l + 1) - support.begin(l);
        Vec<double> most{};
        Index i = 0;
        for (; i + kLanes<double> <= count; i += kLanes<double>)
            most = larger(larger(load(values + i), -load(values + i)), most);
        double size = i ? max_lanes<double>(most) : 0;
        for (; i < count; ++i) size = larger(std::abs(values[i]), size);
        sizes[l] = size;
    }
    return to_numpy(std::move(sizes));
}

}  // namespace

void bind_vectors(nb::module_& module) {
    using namespace nb::literals;
    module.def("balance", balance, "support"_a, "l1"_a, "l2"_a, "grouped"_a,
               "weights"_a.noconvert(), "low"_a = nb::none(), "high"_a = nb::none());
    module.def("penalty", penalty);
    module.def("largest", largest);
    module.def("exceeding", exceeding);
}
