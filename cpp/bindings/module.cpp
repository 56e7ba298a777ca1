// The extension module, and the views that all kernels share.
#include "bindings/bindings.hpp"
#include "core/threads.hpp"

namespace {

template <class Array>
Array exactly(nb::handle array) {
    return nb::cast<Array>(array,
                           /*convert=*/false);  // a converted copy would not outlive the call
}

Matrix dense(nb::object values) {
    const auto x = exactly<nb::ndarray<nb::ro, nb::ndim<2>, nb::device::cpu>>(values);
    return with_reals(x, [&](const auto* first) {
        using X = std::decay_t<decltype(*first)>;
        return Matrix{
            Dense<X>{first, Index(x.shape(0)), Index(x.shape(1)), x.stride(0), x.stride(1)},
            values};
    });
}

Matrix sparse(nb::object values, nb::object indices, nb::object starts, Index features) {
    const auto start = exactly<In<Index>>(starts);
    const auto feature = exactly<In<std::int32_t>>(indices);
    return with_reals(exactly<InReals>(values), [&](const auto* first) {
        using X = std::decay_t<decltype(*first)>;
        return Matrix{Sparse<X>{first, feature.data(), start.data(), length(start) - 1, features},
                      nb::make_tuple(values, indices, starts)};
    });
}

Owned<Targets> targets(nb::object start, nb::object label, nb::object count, nb::object mass,
                       nb::object offset, Index scores) {
    const auto starts = exactly<In<Index>>(start);
    bool one_per_row = true;
    for (Index j = 0; j < length(starts); ++j) one_per_row &= starts.data()[j] == j;
    return {{starts.data(), exactly<In<std::int32_t>>(label).data(),
             exactly<In<double>>(count).data(), exactly<In<double>>(mass).data(),
             offset.is_none() ? nullptr : exactly<In<double>>(offset).data(), scores, one_per_row},
            nb::make_tuple(start, label, count, mass, offset)};
}

Owned<Support> support(nb::object start, nb::object score, Index features, Index scores) {
    if (start.is_none()) return {{nullptr, nullptr, features, scores}, nb::none()};
    return {{exactly<In<Index>>(start).data(), exactly<In<std::int32_t>>(score).data(), features,
             scores},
            nb::make_tuple(start, score)};
}

}  // namespace

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)  // expands the name first

DEFINE_MODULE(MODULE_NAME, module) {
    using namespace nb::literals;
    nb::set_leak_warnings(false);
    nb::class_<Workspace>(module, "Workspace")
        .def(nb::init<int>())
        .def_ro("threads", &Workspace::threads)
        .def("release", [](Workspace& workspace) {
            Computing computing(workspace);
            workspace.release();
        });
    nb::class_<Matrix>(module, "Matrix");
    nb::class_<Owned<Targets>>(module, "Targets");
    nb::class_<Owned<Support>>(module, "Support");
    module.def("poll_with", [](nb::callable check_in) { Pool::check_in = check_in.release(); });
    module.def("dense", dense);
    module.def("sparse", sparse);
    module.def("targets", targets, "start"_a, "label"_a, "count"_a, "mass"_a, "offset"_a.none(),
               "scores"_a);
    module.def("support", support, "start"_a.none(), "score"_a.none(), "features"_a, "scores"_a);
    bind_rows(module);
    bind_columns(module);
    bind_factored(module);
    bind_model(module);
    bind_sweep(module);
    bind_vectors(module);
}
