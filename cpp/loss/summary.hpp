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
void add_rows(const Dense<X>& x, const double* mass, const double* shift, Index begin, Index end,
              ColumnSums out) {
    constexpr Index height = 32, width = 512;  // a block's sums stay in the first cache
    for (Index top = begin; top < end && !(top % 1024 < height && Pool::cancelled()); top += height)
        for (Index left = 0; left < x.features; left += width)
            for (Index j = top; j < std::min(top + height, end); ++j) {
                const double weight = mass[j], *__restrict centre = shift + left;
                double* __restrict sum = out.sum + left, * __restrict square = out.square + left;
                double* __restrict low = out.low + left, * __restrict high = out.high + left;
                const Index count = std::min(width, x.features - left);
                x.for_row(j, left, count, [=](Index l, double value) {
                    sum[l] += weight * (value - centre[l]);
                    square[l] += weight * (value - centre[l]) * (value - centre[l]);
                });
                x.for_row(j, left, weight > 0 ? count : 0, [=](Index l, double value) {
                    low[l] = smaller(value, low[l]), high[l] = larger(value, high[l]);
                });
            }
}

template <class X>
void add_rows(const Sparse<X>& x, const double* mass, const double* shift, Index begin, Index end,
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

// Four rows of `out`: the means, the variances, and the least and the largest values.
template <class Matrix>
void summarise(const Matrix& x, const std::vector<double>& mass, Index heaviest, int threads,
               double* out) {
    const Index d = x.features;
    std::vector<double> shift(d);  // moments about one of the rows lose no digits to an offset
    if constexpr (kIsSparse<Matrix>)
        for (Index i = x.start[heaviest]; i < x.start[heaviest + 1]; ++i)
            shift[x.feature[i]] = x.values[i];
    else x.for_row(heaviest, 0, d, [&](Index l, double value) { shift[l] = value; });

    const int parts =
        int(std::min<Index>(threads, 1 + x.entries() / std::max<Index>(100'000, 8 * d)));
    std::vector<std::vector<double>> sums(parts);
    parallel_tasks(parts, parts, [&](Index part, int) {
        sums[part].resize(4 * d + 16);  // no shared cache lines
        double* const at = sums[part].data();
        std::fill_n(at + 2 * d, d, kInfinity<double>),
            std::fill_n(at + 3 * d, d, -kInfinity<double>);
        add_rows(x, mass.data(), shift.data(), x.first_row_of(int(part), parts),
                 x.first_row_of(int(part) + 1, parts), {at, at + d, at + 2 * d, at + 3 * d});
    });
    const double total = sum_of(mass.data(), x.rows);
    for (Index l = 0; l < d; ++l) {
        double sum = 0, square = 0, low = kInfinity<double>, high = -low;
        for (const auto& part : sums) {
            sum += part[l], square += part[d + l];
            low = std::min(low, part[2 * d + l]), high = std::max(high, part[3 * d + l]);
        }
        const double mean = sum / total;
        out[l] = shift[l] + mean, out[d + l] = std::max(square / total - mean * mean, 0.0);
        out[2 * d + l] = low, out[3 * d + l] = high;
    }
}
