// A step for every class in turn.
#include <deque>

#include "bindings/bindings.hpp"
#include "core/threads.hpp"
#include "sweep/class_step.hpp"

namespace {

// The classes in `order` are dealt into `batches`. Those of one batch step side by side.
template <class X>
std::vector<ClassStep> run(const SweepData<X>& sweep, Normalisers normalisers, double* intercepts,
                           const Index* order, Index batches, int threads) {
    threads = int(std::min<Index>(threads, ceil_div(sweep.weights.rows, batches)));
    std::deque<ClassStepper<X>> steppers;
    std::vector<Change*> changes;
    for (int worker = 0; worker < threads; ++worker)
        changes.push_back(&steppers.emplace_back(sweep, normalisers).change);
    std::vector<ClassStep> classes(sweep.weights.rows);
    for (Index batch = 0; batch < batches; ++batch) {
        parallel_tasks(threads, ceil_div(sweep.weights.rows - batch, batches),
                       [&](Index i, int worker) {
                           const Index k = order[batch + i * batches];
                           classes[k] = steppers[worker].step(k, intercepts[k]);
                       });
        normalisers.apply(changes);
    }
    return classes;
}

// Returns the new weights' keys, values and curvatures, in no order, and the gain.
// The intercepts change in place.
nb::tuple sweep(const Matrix& rows, const Matrix& columns, const Matrix& counts,
                const Matrix& weights, Out<double> intercepts, bool has_intercept, In<double> mass,
                In<double> log_normalisers, In<double> l1, In<double> l2, In<double> mean,
                In<double> deviation, In<Index> commonest, In<Index> order, Index batches,
                Workspace& workspace) {
    const Index n = rows.rows(), d = rows.features(), m = weights.rows();
    require(columns.rows() == d && counts.rows() == m && length(intercepts) == m &&
                length(order) == m && length(mass) == n && length(log_normalisers) == n &&
                length(l1) == d && length(l2) == d && length(mean) == d && length(deviation) == d &&
                length(commonest) == d,
            "the arrays do not match the matrix");
    std::vector<ClassStep> classes;
    {
        Computing computing(workspace);
        double* const first = intercepts.data();
        const Normalisers normalisers(mass.data(), log_normalisers.data(), n,
                                      *std::max_element(first, first + m));
        with_sparse(rows, [&](const auto& x) {
            using X = std::decay_t<decltype(*x.values)>;
            const SweepData<X> task{x,
                                    std::get<Sparse<X>>(columns.view),
                                    std::get<Sparse<double>>(counts.view),
                                    std::get<Sparse<double>>(weights.view),
                                    l1.data(),
                                    l2.data(),
                                    mean.data(),
                                    deviation.data(),
                                    commonest.data(),
                                    has_intercept};
            classes = run(task, normalisers, first, order.data(), batches, workspace.threads);
        });
    }
    std::vector<Index> keys;
    std::vector<double> values, curvatures;
    double gain = 0;
    for (Index k = 0; k < m; ++k) {
        gain += classes[k].gain;
        for (const auto& [l, value, curvature] : classes[k].nonzeros)
            keys.push_back(l * m + k), values.push_back(value), curvatures.push_back(curvature);
    }
    return nb::make_tuple(to_numpy(std::move(keys)), to_numpy(std::move(values)),
                          to_numpy(std::move(curvatures)), gain);
}

}  // namespace

void bind_sweep(nb::module_& module) { module.def("sweep", sweep); }
