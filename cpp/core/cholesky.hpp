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
    for (Index first = 0, next; first < size; first = next) {
        next = std::min(first + kPanel, size);
        T negated[kPanel];
        for (Index i = first; i < next; ++i) {
            T rest = x[i];
            for (Index p = first; p < i; ++p) rest += u(p, i) * negated[p - first];
            negated[i - first] = -(x[i] = rest * (1 / u(i, i)));
        }
        if (next < size)
            add_product<T>({x + next, 0}, {negated, 0}, u.from(first, next), 1, size - next,
                           kPanel);
    }
}

// x <- (U'U)^-1 x, likewise.
template <class T>
void solve_factorised(Strided<const T> u, Index size, T* x) {
    solve_transposed(u, size, x);
    Prefetch none{std::uintptr_t(x)};
    for (Index first = round_up(size, kPanel) - kPanel; first >= 0; first -= kPanel) {
        const Index next = std::min(first + kPanel, size);
        T known[kPanel] = {};
        if (next < size)
            add_dots<T>({known, 1}, u.from(first, next), {x + next, 0}, kPanel, 1, size - next,
                        none);
        for (Index i = next - 1; i >= first; --i) {
            T rest = x[i] - known[i - first];
            for (Index p = next - 1; p > i; --p) rest -= u(i, p) * x[p];
            x[i] = rest * (1 / u(i, i));
        }
    }
}
