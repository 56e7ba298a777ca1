// Weighted moments and extremes of each column, in one read of X.
#pragma once

#include <vector>

#include "core/threads.hpp"
#include "core/views.hpp"

// sum(mass (x - shift)), sum(mass (x - shift)^2), and the extremes over rows with mass.
// A value that is not finite leaves the sum so too.
struct ColumnSums {
    double *sum, *square, *low, *high;
};

template <class X>
void summarise(const Dense<X>& x, const double* mass, const double* shift, Index begin, Index end,
               ColumnSums out) {
    const auto add_row = [&](Index j, auto stride) {
        const X* row = x.values + j * x.row_stride;
        const double weight = mass[j];
        double* __restrict sum = out.sum;
        double* __restrict square = out.square;
        for (Index l = 0; l < x.features; ++l) {
            const double centred = row[l * stride] - shift[l];
            sum[l] += weight * centred;
            square[l] += weight * centred * centred;
        }
        double* __restrict low = out.low;
        double* __restrict high = out.high;
        for (Index l = 0, count = weight > 0 ? x.features : 0; l < count; ++l) {
            const double value = row[l * stride];
            low[l] = value < low[l] ? value : low[l];
            high[l] = larger(value, high[l]);
        }
    };
    for (Index j = begin; j < end; ++j) {
        if (j % 1024 == 0 && Pool::cancelled()) return;
        if (x.column_stride == 1) add_row(j, std::integral_constant<Index, 1>{});
        else add_row(j, x.column_stride);
    }
}

template <class X>
void summarise(const Sparse<X>& x, const double* mass, const double* shift, Index begin, Index end,
               ColumnSums out) {
    struct Column {
        double shift, mass = 0, sum = 0, square = 0, low = kInfinity<double>,
                      high = -kInfinity<double>;
    };
    std::vector<Column> columns(x.features);
    for (Index l = 0; l < x.features; ++l) columns[l].shift = shift[l];
    double total = 0;
    for (Index j = begin; j < end; total += mass[j++]) {
        if (j % 1024 == 0 && Pool::cancelled()) return;
        const double weight = mass[j];
        for (Index i = x.start[j]; i < x.start[j + 1]; ++i) {
            Column& column = columns[x.feature[i]];
            const double value = x.values[i], centred = value - column.shift;
            column.mass += weight;
            column.sum += weight * centred;
            column.square += weight * centred * centred;
            if (weight > 0)
                column.low = std::min(column.low, value),
                column.high = std::max(column.high, value);
        }
    }
    for (Index l = 0; l < x.features; ++l) {
        const Column& column = columns[l];
        const double zeros = total - column.mass;  // exact for a full column: the same sum twice
        out.sum[l] = column.sum - zeros * shift[l];
        out.square[l] = column.square + zeros * shift[l] * shift[l];
        out.low[l] = zeros > 0 ? std::min(column.low, 0.0) : column.low;
        out.high[l] = zeros > 0 ? std::max(column.high, 0.0) : column.high;
    }
}
