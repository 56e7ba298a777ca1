// NumPy arrays as the kernels take them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <optional>
#include <stdexcept>
#include <variant>
#include <vector>

#include "core/memory.hpp"
#include "core/views.hpp"
#include "penalty/bounds.hpp"

namespace nb = nanobind;

template <class T>
using In = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <class T>
using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using InReals = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;  // float32 or float64
using OutReals = nb::ndarray<nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

template <class Array>
Index length(const Array& array) {
    return Index(array.size());
}

template <class Array>
auto data_or_null(const std::optional<Array>& array) {
    return array ? array->data() : nullptr;
}

// Calls body(pointer) with the array's values as float or as double.
template <class Array, class Body>
auto with_reals(const Array& array, Body body) {
    void* values = const_cast<void*>(static_cast<const void*>(array.data()));
    if (array.dtype() == nb::dtype<float>()) return body(static_cast<float*>(values));
    require(array.dtype() == nb::dtype<double>(), "expected float32 or float64");
    return body(static_cast<double*>(values));
}

template <class T>
nb::object to_numpy(std::vector<T>&& values) {
    auto* owned = new std::vector<T>(std::move(values));
    const nb::capsule owner(owned,
                            [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); });
    return nb::cast(nb::ndarray<nb::numpy, T>(owned->data(), {owned->size()}, owner));
}

// While this lives, other Python threads run and the workspace is the caller's alone.
class Computing {
  public:
    explicit Computing(Workspace& workspace) : lock_(workspace.mutex) {}

  private:
    nb::gil_scoped_release released_;
    std::lock_guard<std::mutex> lock_;
    NoSubnormals flushing_;
};

// A view, with the arrays that it points into.
struct Matrix {
    AnyMatrix view;
    nb::object arrays;

    Index rows() const {
        return std::visit([](auto& x) { return x.rows; }, view);
    }
    Index features() const {
        return std::visit([](auto& x) { return x.features; }, view);
    }
};

template <class Body>
void with_sparse(const Matrix& matrix, Body body) {
    if (const auto* x = std::get_if<Sparse<float>>(&matrix.view)) body(*x);
    else body(std::get<Sparse<double>>(matrix.view));
}

template <class View>
struct Owned {
    View view;
    nb::object arrays;
};

inline Bounds bounds_of(const std::optional<In<double>>& low, const std::optional<In<double>>& high,
                        const Support& support) {
    if (!low && !high) return {};
    require(
        low && high && length(*low) == length(*high) &&
            (length(*low) == support.features || length(*low) == support.features * support.scores),
        "the bounds do not match the support");
    return {low->data(), high->data(), length(*low) == support.features ? 1 : support.scores};
}

void bind_rows(nb::module_& module);
void bind_columns(nb::module_& module);
void bind_factored(nb::module_& module);
void bind_model(nb::module_& module);
void bind_sweep(nb::module_& module);
void bind_vectors(nb::module_& module);
