// Kernels that are sums over the rows of X.
#include "bindings/bindings.hpp"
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
    Pass pass{support.view, over(support, weights), summed.view, over(summed, out)};
    pass.log_normalisers = data_or_null(log_normalisers);
    Computing computing(workspace);
    return run(x, y.view, pass, single, workspace);
}

void class_sums(const Matrix& x, const Owned<Targets>& y, const Owned<Support>& support,
                Out<double> out, Workspace& workspace) {
    const Pass pass{support.view, nullptr, support.view, over(support, out)};
    Computing computing(workspace);
    run(x, y.view, pass, false, workspace);
}

constexpr std::size_t kMostKept = 1 << 17;  // entries whose memory a thread keeps for the next pass

template <class T>
nb::object joined(Tangent& tangent, std::vector<T> Sample::* field) {
    std::size_t size = 0;
    for (const Tangent::Part& part : tangent.parts) size += (part.sample.*field).size();
    std::vector<T> all;
    all.reserve(size);
    for (Tangent::Part& part : tangent.parts) {
        std::vector<T>& own = part.sample.*field;
        all.insert(all.end(), own.begin(), own.end());
        if (own.capacity() > kMostKept) own = std::vector<T>();
    }
    return to_numpy(std::move(all));
}

// Moves the tangent to these weights. Its model's gradient goes to `out`. Returns the loss, the
// `errors` and `least` of all rows, and the arrays of a `Sample`.
nb::tuple linearise(const Matrix& x, const Owned<Targets>& y, const Owned<Support>& support,
                    In<double> weights, Tangent& tangent, bool limited, double unchecked,
                    std::optional<In<double>> leverage, double noise, In<double> centre,
                    std::uint64_t seed, std::optional<In<double>> probe, bool wide, double caution,
                    Out<double> out, std::optional<Out<double>> lacking, bool single,
                    Workspace& workspace) {
    require(length(centre) == x.features(), "expected one centre per feature");
    Pass pass{support.view, over(support, weights), support.view, over(support, out)};
    pass.tangent = &tangent, pass.centre = centre.data();
    if (leverage) pass.leverage = over(support, *leverage);
    if (probe) pass.probe = over(support, *probe);
    if (lacking) pass.lacking = over(support, *lacking);
    double loss, errors = 0, least = 1;
    {
        Computing computing(workspace);
        tangent.how = {limited, unchecked, noise, seed, wide, caution};
        loss = run(x, y.view, pass, single, workspace);
    }
    std::vector<Index> start{0};
    for (const Tangent::Part& part : tangent.parts) {
        errors += part.errors, least = std::min(least, part.least);
        const Index before = start.back();
        for (std::size_t i = 1; i < part.sample.start.size(); ++i)
            start.push_back(before + part.sample.start[i]);
    }
    const nb::tuple result =
        nb::make_tuple(loss, errors, least, joined(tangent, &Sample::row),
                       to_numpy(std::move(start)), joined(tangent, &Sample::score),
                       joined(tangent, &Sample::weight), joined(tangent, &Sample::count));
    if (unchecked == 0) tangent.parts.clear();  // the fit is near its end
    return result;
}

}  // namespace

void bind_rows(nb::module_& module) {
    using namespace nb::literals;
    module.def("gradient", gradient, "x"_a, "y"_a, "support"_a, "weights"_a, "summed"_a,
               "out"_a.noconvert(), "single"_a, "workspace"_a,
               "log_normalisers"_a.noconvert() = nb::none());
    module.def("class_sums", class_sums);
    nb::class_<Tangent>(module, "Tangent").def(nb::init<>());
    module.def("linearise", linearise, "x"_a, "y"_a, "support"_a, "weights"_a, "tangent"_a,
               "limited"_a, "unchecked"_a, "leverage"_a.none(), "noise"_a, "centre"_a, "seed"_a,
               "probe"_a.none(), "wide"_a, "caution"_a, "out"_a.noconvert(),
               "lacking"_a.noconvert().none(), "single"_a, "workspace"_a);
}
