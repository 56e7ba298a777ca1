// The centred columns of X, over the rows that have mass; a fold's other rows so cost nothing.
// The intercept's column is one more, after the last feature.
#pragma once

#include <unordered_map>

#include "core/gemm.hpp"
#include "core/views.hpp"
#include "factored/tiles.hpp"

class Design {
    static constexpr Index kShared = 8;  // columns in one table

  public:
    // A dense copy, in float64.
    struct Column {
        Strip* first = nullptr;

        const Strip& operator[](Index tile) const { return first[tile * kShared]; }
    };

    const std::vector<Index> origin;  // each row's place in X
    const Index rows, features, tiles;
    Index products = 0;  // with all of X, so far

    Design(const AnyMatrix& x, const double* centre, const double* mass, int threads)
        : origin(with_mass(mass, std::visit([](auto& x) { return x.rows; }, x))),
          rows(Index(origin.size())),
          features(std::visit([](auto& x) { return x.features; }, x)),
          tiles(ceil_div(rows, kTile)),
          x_(x),
          centre_(centre),
          threads_(threads) {}

    double centre(Index l) const { return l < features ? centre_[l] : 0; }

    // A column is copied when it is first asked for.
    Column column(Index l) {
        const auto [place, is_new] = copies_.try_emplace(l);
        if (!is_new) return place->second;
        const Index at = Index(copies_.size() - 1) % kShared;
        if (at == 0) tables_.emplace_back(rows, kShared);
        const Table& table = tables_.back();
        std::visit(
            [&](const auto& x) {
                for (Index j = 0; j < rows; ++j)
                    table(j, at) = l < features ? x(origin[j], l) - centre_[l] : 1;
            },
            x_);
        return place->second = {table.tile(0) + at};
    }

    // In multiply-adds. Copies that are not needed may not take much memory beside X.
    double column_cost(Index l) const {
        if (copies_.count(l)) return 0;
        const Index entries = std::visit([](auto& x) { return x.entries(); }, x_);
        const bool has_room = Index(copies_.size()) * rows < std::max(entries / 4, kFewValues);
        return has_room ? kMiss * double(rows) : kInfinity<double>;
    }

    // Likewise. Reading a value takes as long as several products with it, and more if it is
    // sparse.
    double product_cost(Index scores) const {
        const auto cost = [&](auto& x) {
            return double(x.entries()) * (kIsSparse<std::decay_t<decltype(x)>> ? 3 : 1);
        };
        return std::visit(cost, x_) * (4 + double(scores) / 2) + 2 * kMiss * double(rows);
    }

    // The product of the table's `scores` columns from `first` on with all features, by score.
    void multiply(const Table& table, Index first, Index scores, Strided<double> out) {
        ++products;
        std::fill_n(out.values, scores * out.row_stride, 0.0);
        const int threads = threads_for(product_cost(scores), threads_);
        std::visit([&](const auto& x) { multiply(x, table, first, scores, out, threads); }, x_);
    }

  private:
    static constexpr double kMiss = 60;           // a copy misses the cache in every row
    static constexpr Index kFewValues = 1 << 18;  // 2 MiB
    static constexpr Index kBlock = 128;  // features of one tile, which stay in the first cache

    static std::vector<Index> with_mass(const double* mass, Index count) {
        std::vector<Index> found;
        for (Index j = 0; j < count; ++j)
            if (mass[j] > 0) found.push_back(j);
        return found;
    }

    template <class X>
    void multiply(const Dense<X>& x, const Table& table, Index first, Index scores,
                  Strided<double> out, int threads) const {
        const Index blocks = ceil_div(features, kBlock);
        parallel_ranges(
            int(std::min<Index>(threads, blocks)), blocks, [&](Index from, Index to, int) {
                alignas(kVectorBytes) double block[kTile][kBlock];
                for (Index t = 0; t < tiles && !Pool::cancelled(); ++t)
                    for (Index left = from * kBlock; left < std::min(to * kBlock, features);
                         left += kBlock) {
                        const Index height = std::min(kTile, rows - t * kTile);
                        const Index width = std::min(kBlock, features - left);
                        for (Index j = 0; j < height; ++j) {
                            store(&block[j][(width - 1) / kWidth * kWidth],
                                  Doubles{});  // the padding
                            x.for_row(origin[t * kTile + j], left, width,
                                      [&](Index l, double value) {
                                          block[j][l] = value - centre_[left + l];
                                      });
                        }
                        add_product<double>(out.from(0, left), {&table(t * kTile, first), kTile},
                                            {block[0], kBlock}, scores, width, height);
                    }
            });
    }

    template <class X>
    void multiply(const Sparse<X>& x, const Table& table, Index first, Index scores,
                  Strided<double> out, int threads) const {
        // By feature, so that a value of X meets whole vectors of scores.
        const Index width = scores == 1 ? 1 : round_up(scores, kWidth);
        const auto sums = sum_over_ranges(
            threads, rows, (features + 1) * width, [&](Index begin, Index end, double* sums) {
                std::vector<double> row(width);
                for (Index j = begin; j < end && !(j % 1024 == 0 && Pool::cancelled()); ++j) {
                    for (Index k = 0; k < scores; ++k)
                        sums[features * width + k] += row[k] = table(j, first + k);
                    const auto each_value = [&](auto add) {
                        for (Index e = x.start[origin[j]]; e < x.start[origin[j] + 1]; ++e)
                            add(sums + x.feature[e] * width, double(x.values[e]));
                    };
                    if (scores == 1)
                        each_value([r = row[0]](double* sum, double value) { *sum += value * r; });
                    else
                        each_value([&](double* sum, double value) {
                            for (Index k = 0; k < width; k += kWidth)
                                store(sum + k, load(sum + k) + value * load(&row[k]));
                        });
                }
            });
        for (Index l = 0; l < features; ++l)
            for (Index k = 0; k < scores; ++k)
                out(k, l) = sums[l * width + k] - centre_[l] * sums[features * width + k];
    }

    const AnyMatrix x_;
    const double* centre_;
    const int threads_;
    std::vector<Table> tables_;
    std::unordered_map<Index, Column> copies_;
};
