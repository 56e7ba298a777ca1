// Cholesky factors, in place, of matrices whose rows are padded to a multiple of kPanel.
#pragma once

#include <cmath>
#include <vector>

#include "core/gemm.hpp"

constexpr Index kPanel = 16;

// Replaces the upper triangle of A by U, with A = U'U. False if A is not positive definite.
// A pivot below its entry of `least` is raised to that.
template <class T>
bool factorise(Strided<T> a, Index size, const T* least = nullptr) {
    std::vector<T> negated(std::size_t(size * kPanel));
    for (Index first = 0; first < size; first += kPanel) {
        const Index height = std::min(kPanel, size - first), width = size - first;
        for (Index p = 0; p < first; ++p)
            for (Index i = 0; i < height; ++i) negated[p * kPanel + i] = -a(p, first + i);
        for (Index p = 0; p < first; p += 64)
            add_product<T>(a.from(first, first), {&negated[p * kPanel], 1, kPanel},
                           a.from(p, first).read(), height, width, std::min<Index>(64, first - p));
        const Index padded = round_up(width, kPanel);
        for (Index i = first; i < first + height; ++i) {
            T* row = &a(i, first);
            for (Index p = first; p < i; ++p) axpy(row, -a(p, i), &a(p, first), padded);
            if (least) a(i, i) = std::max(least[i], a(i, i));
            if (!(a(i, i) > 0)) return false;
            const T scale = 1 / std::sqrt(a(i, i));
            for (Index j = 0; j < padded; ++j) row[j] *= scale;
            std::fill(row, &a(i, i), T(0));
        }
    }
    return true;
}

// Factorises the matrix with unit diagonal and entry(i, j) above it, shrinking those entries as
// little as rounding allows.
template <class T, class Entry>
void factorise_correlations(Strided<T> a, Index size, Entry entry) {
    for (double jitter = 0;;
         jitter = std::max(30 * jitter, 30.0 * std::numeric_limits<T>::epsilon())) {
        for (Index i = 0; i < size; ++i) {
            T* row = &a(i, 0);
            std::fill_n(row, a.row_stride, T(0));
            row[i] = T(jitter < 1 ? 1 + jitter : 1);
            if (jitter < 1)
                for (Index j = i + 1; j < size; ++j) row[j] = entry(i, j);
        }
        if (factorise(a, size)) return;
    }
}

// x <- U'^-1 x, where x is padded like a row and the padding of both is zero.
template <class T>
void solve_transposed(Strided<const T> u, Index size, T* x) {
    const Index end = round_up(size, kPanel);
    for (Index i = 0; i < size; ++i) {
        const Index first = i / kPanel * kPanel;
        const T value = x[i] / u(i, i);
        axpy(x + first, -value, &u(i, first), end - first);
        x[i] = value;
    }
}

// x <- (U'U)^-1 x, likewise.
template <class T>
void solve_factorised(Strided<const T> u, Index size, T* x) {
    const Index end = round_up(size, kPanel);
    solve_transposed(u, size, x);
    for (Index i = size - 1; i >= 0; --i) {
        const Index first = i / kPanel * kPanel;
        const T value = x[i];
        x[i] = 0;
        x[i] = (value - dot<T>(&u(i, first), x + first, end - first)) / u(i, i);
    }
}
