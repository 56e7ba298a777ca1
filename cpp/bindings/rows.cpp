// Kernels that are sums over the rows of X.
#include "bindings/bindings.hpp"
#include "curvature/gram.hpp"
#include "loss/pass.hpp"

namespace {

double run(const Matrix& matrix, const Targets& targets, const Pass& pass, bool single,
           Workspace& workspace) {
    for (const Support& support : {pass.in_play, pass.summed})
        require(support.features == matrix.features() && support.scores == targets.scores,
                "the support does not match the data");
    return std::visit(
        [&](const auto& x) {
            return single ? run_pass_in<float>(x, targets, pass, workspace)
                          : run_pass_in<double>(x, targets, pass, workspace);
        },
        matrix.view);
}

template <class Array>
auto over(const Owned<Support>& support, const Array& vector) {
    require(length(vector) == support.view.size(), "a vector does not match its support");
    return vector.data();
}

double gradient(const Matrix& x, const Owned<Targets>& y, const Owned<Support>& support,
                In<double> weights, const Owned<Support>& summed, Out<double> out, bool single,
                Workspace& workspace, std::optional<Out<double>> log_normalisers) {
    require(!log_normalisers || length(*log_normalisers) == x.rows(),
            "expected one normaliser per row");
    Pass pass{Quantity::residual, support.view, over(support, weights), summed.view,
              over(summed, out)};
    pass.log_normalisers = data_or_null(log_normalisers);
    Computing computing(workspace);
    return run(x, y.view, pass, single, workspace);
}

void class_sums(const Matrix& x, const Owned<Targets>& y, const Owned<Support>& support,
                Out<double> out, Workspace& workspace) {
    const Pass pass{Quantity::count, support.view, nullptr, support.view, over(support, out)};
    Computing computing(workspace);
    run(x, y.view, pass, false, workspace);
}

// The moments of each column under each class's curvature and, from `quota` sampled rows,
// the Gram block of each class that has members.
void curvature(const Matrix& x, const Owned<Targets>& y, const Owned<Support>& support,
               In<double> weights, Out<double> sums, Out<double> squares, In<Index> block_start,
               In<std::int32_t> block_features, In<Index> quota, double phase, In<double> centre,
               OutReals grams, bool single, Workspace& workspace) {
    const BlockLayout blocks(block_start.data(), length(block_start) - 1);
    require(length(grams) == blocks.values() && length(quota) == blocks.count() &&
                length(centre) == x.features(),
            "the blocks do not match their arrays");
    require(blocks.count() == 0 || blocks.count() == y.view.scores, "expected one block per score");
    Pass pass{Quantity::curvature, support.view,        over(support, weights),
              support.view,        over(support, sums), over(support, squares)};
    Computing computing(workspace);
    std::vector<Sample> samples(workspace.threads, Sample(quota.data(), blocks.count(), phase));
    if (blocks.count()) pass.samples = &samples;
    run(x, y.view, pass, single, workspace);
    const int threads = threads_for(100.0 * double(blocks.values()), workspace.threads);
    parallel_tasks(threads, blocks.count(), [&](Index k, int worker) {
        const std::vector<SampledRow> rows = Sample::merge(samples, k);
        const GramTask task{rows, block_features.data() + blocks.first(k), blocks.size(k),
                            centre.data()};
        with_reals(grams, [&](auto* values) {
            const auto gram = blocks.block(values, k);
            std::fill_n(gram.values, (task.size + 1) * gram.row_stride, 0);
            std::visit(
                [&](const auto& view) { add_gram(view, task, gram, workspace.scratch[worker]); },
                x.view);
        });
    });
}

}  // namespace

void bind_rows(nb::module_& module) {
    using namespace nb::literals;
    module.def("gradient", gradient, "x"_a, "y"_a, "support"_a, "weights"_a, "summed"_a,
               "out"_a.noconvert(), "single"_a, "workspace"_a,
               "log_normalisers"_a.noconvert() = nb::none());
    module.def("class_sums", class_sums);
    module.def("curvature", curvature);
    module.def("block_values", [](In<Index> start) {
        return BlockLayout(start.data(), length(start) - 1).values();
    });
}
