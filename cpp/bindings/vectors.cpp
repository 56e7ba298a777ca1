// Vector arithmetic of the quasi-Newton loop, threaded because a vector can hold billions of
// weights.
#include <cmath>

#include "bindings/bindings.hpp"
#include "core/threads.hpp"

namespace {

constexpr Index kChunk = 1024;  // of a vector, kept in cache while the rows of a matrix stream by

int parts_for(Index values, const Workspace& workspace) {
    return threads_for(2.0 * double(values), workspace.threads);
}

// out = x + scale y
void add_scaled(OutReals out, In<double> x, double scale, In<double> y, Workspace& workspace) {
    require(length(x) == length(out) && length(y) == length(out), "the vectors differ in length");
    Computing computing(workspace);
    with_reals(out, [&](auto* target) {
        parallel_ranges(parts_for(length(x), workspace), length(x),
                        [&](Index begin, Index end, int) {
                            const double *a = x.data(), *b = y.data(), factor = scale;
                            for (Index i = begin; i < end; ++i) target[i] = a[i] + factor * b[i];
                        });
    });
}

// out = rows vector
void project(InReals rows, InReals vector, Out<double> out, Workspace& workspace) {
    const Index count = length(out), size = length(vector);
    require(length(rows) == count * size, "the rows do not match the vector");
    Computing computing(workspace);
    const int parts = parts_for(count * size, workspace);
    std::vector<std::vector<double>> sums(parts);
    parallel_ranges(parts, size, [&](Index begin, Index end, int part) {
        std::vector<double> sum(count);
        with_reals(rows, [&](const auto* matrix) {
            with_reals(vector, [&](const auto* v) {
                for (Index i = begin; i < end; i += kChunk)
                    for (Index r = 0; r < count; ++r)
                        sum[r] +=
                            dot<double>(matrix + r * size + i, v + i, std::min(kChunk, end - i));
            });
        });
        sums[part] = std::move(sum);
    });
    std::fill_n(out.data(), count, 0.0);
    for (const auto& sum : sums) axpy(out.data(), 1.0, sum.data(), count);
}

// out = scale vector + coefficients rows; out may be the vector itself.
void combine(Out<double> out, double scale, In<double> vector, In<double> coefficients,
             InReals rows, Workspace& workspace) {
    const Index count = length(coefficients), size = length(out);
    require(length(vector) == size && length(rows) == count * size,
            "the rows do not match the vector");
    Computing computing(workspace);
    parallel_ranges(
        parts_for((count + 1) * size, workspace), size, [&](Index begin, Index end, int) {
            with_reals(rows, [&](const auto* matrix) {
                constexpr int L = kLanes<double>;
                const double *c = coefficients.data(), *v = vector.data();
                double* target = out.data();
                Index i = begin;
                for (; i + 2 * L <= end; i += 2 * L) {
                    Vec<double> low = scale * load(v + i), high = scale * load(v + i + L);
                    for (Index r = 0; r < count; ++r) {
                        low += c[r] * load_as<double>(matrix + r * size + i);
                        high += c[r] * load_as<double>(matrix + r * size + i + L);
                    }
                    store(target + i, low);
                    store(target + i + L, high);
                }
                for (; i < end; ++i) {
                    target[i] = scale * v[i];
                    for (Index r = 0; r < count; ++r) target[i] += c[r] * matrix[r * size + i];
                }
            });
        });
}

// Adds the gradient of sum(ridge[feature] w^2) / 2 to `gradient`, and returns that sum.
double add_ridge(const Owned<Support>& owned, In<double> ridge, In<double> weights,
                 Out<double> gradient, Workspace& workspace) {
    const Support support = owned.view;
    require(length(ridge) == support.features && length(weights) == support.size() &&
                length(gradient) == support.size(),
            "a vector does not match its support");
    Computing computing(workspace);
    std::vector<double> sums(parts_for(support.size(), workspace));
    parallel_ranges(int(sums.size()), support.features, [&](Index begin, Index end, int part) {
        const double* strength = ridge.data();
        double sum = 0;
        // Runs of features with one strength, usually a single run, go through whole vectors.
        for (Index l = begin, next = begin; l < end; l = next) {
            const Index first = support.begin(l);
            while (next < end && strength[next] == strength[l] &&
                   support.begin(next) < first + kChunk)
                ++next;
            const Index size = support.begin(next) - first;
            const double* w = weights.data() + first;
            axpy(gradient.data() + first, strength[l], w, size);
            sum += strength[l] * dot<double>(w, w, size);
        }
        sums[part] = sum;
    });
    double total = 0;
    for (double sum : sums) total += sum;
    return total / 2;
}

// The places of the weights whose size exceeds their feature's threshold.
nb::object exceeding(const Owned<Support>& owned, In<double> vector, In<double> threshold) {
    const Support support = owned.view;
    require(length(vector) == support.size() && length(threshold) == support.features,
            "a vector does not match its support");
    std::vector<Index> places;
    {
        nb::gil_scoped_release released;
        const double *values = vector.data(), *limit = threshold.data();
        for (Index l = 0; l < support.features; ++l)
            support.for_feature(l, [&](Index e, Index) {
                if (std::abs(values[e]) > limit[l]) places.push_back(e);
            });
    }
    return to_numpy(std::move(places));
}

}  // namespace

void bind_vectors(nb::module_& module) {
    module.def("add_scaled", add_scaled);
    module.def("project", project);
    module.def("combine", combine);
    module.def("add_ridge", add_ridge);
    module.def("exceeding", exceeding);
}
