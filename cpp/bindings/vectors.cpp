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

// Adds to all the weights of each feature that has them all the constant that its penalty prefers.
void balance(const Owned<Support>& owned, In<double> l1, In<double> l2, bool grouped,
             Out<double> weights) {
    const Support support = owned.view;
    require(length(weights) == support.size() && length(l1) == support.features &&
                length(l2) == support.features,
            "a vector does not match its support");
    std::vector<double> copy;
    for (Index l = 0; support.scores > 1 && l < support.features; ++l) {
        double *first = weights.data() + support.begin(l),
               *last = weights.data() + support.begin(l + 1);
        if (last - first < support.scores) continue;
        copy.assign(first, last);
        const double shift = best_shift(copy, l1.data()[l], l2.data()[l], grouped);
        for (double* w = first; w < last; ++w) *w -= shift;
    }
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
    module.def("balance", balance);
    module.def("penalty", penalty);
    module.def("largest", largest);
    module.def("exceeding", exceeding);
}
