// A A', for A = (X - centre) times a factor for each column, without a copy of X.
#pragma once

#include "core/gemm.hpp"
#include "core/memory.hpp"
#include "core/threads.hpp"
#include "core/views.hpp"

// Adds the part of the features from `begin` to `end` to the lower triangle, and to some above it.
template <class X>
void add_row_products(const Dense<X>& x, const double* centre, const double* factor, Index begin,
                      Index end, Strided<double> sums) {
    // A band of a block's rows stays in the second cache, and a stripe in the first.
    constexpr Index depth = 512, band = 120, stripe = 2 * kDotColumns;
    constexpr Index stride = depth + kLanes<double>;
    Buffer scratch;
    const Strided<double> a{scratch.reserve<double>(x.rows * stride), stride};
    for (Index left = begin; left < end && !Pool::cancelled(); left += depth) {
        const Index width = std::min(depth, end - left);
        for (Index j = 0; j < x.rows; ++j) {
            double* __restrict row = &a(j, 0);
            x.for_row(j, left, width, [&](Index l, double value) {
                row[l] = (value - centre[left + l]) * factor[left + l];
            });
            std::fill(row + width, row + stride, 0.0);
        }
        Prefetch none;
        for (Index first = 0; first < x.rows; first += band)
            for (Index j = 0, last = std::min(first + band, x.rows); j < last; j += stripe) {
                const Index i = std::max(first, j);
                add_dots(sums.from(i, j), a.from(i, 0).read(), a.from(j, 0).read(), last - i,
                         std::min(stripe, last - j), width, none);
            }
    }
}
