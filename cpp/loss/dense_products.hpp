// X W and X' R for a tile of dense rows, which stays in cache between the two.
#pragma once

#include "core/memory.hpp"
#include "loss/layout.hpp"
#include "loss/softmax.hpp"

template <class X, class T>
class DenseProducts {
  public:
    using Real = T;

    DenseProducts(const Dense<X>& x, const Support& in_play, const Support& summed,
                  Scratch& scratch)
        : x_(x),
          scores_(in_play.scores),
          padded_(round_up(x.features, L)),
          // A listed weight costs a scalar load for each row.
          weights_(4 * L * in_play.weights() < x.features * scores_ ? Layout::list<T>(in_play)
                                                                    : table(in_play)),
          sums_(table(summed)),
          scratch_(scratch) {
        const Index fitting = (160 << 10) / ((padded_ + scores_) * Index(sizeof(T)));
        // Many classes make W the larger matrix, and each sweep over it must serve more rows.
        height_ =
            std::clamp(fitting / 32 * 32, Index(scores_ > kPanelScores ? 64 : 32), kMostTileRows);
        // Vectors run past the end of a row into the next, so the last rows need a careful copy.
        const bool contiguous =
            x.column_stride == 1 && x.row_stride == x.features && x.features > 0;
        in_place_end_ = contiguous ? x.rows - ceil_div(padded_ - x.features, x.features) : 0;
    }

    const Layout& weights() const { return weights_; }
    const Layout& sums() const { return sums_; }
    double work() const { return double(x_.entries() + 10 * x_.rows) * double(scores_ + 2); }

    Tile<T> open(Index first, Index end, bool) {
        const bool in_place = first < in_place_end_;
        const Index rows =
            std::min(height_, (in_place ? std::min(end, in_place_end_) : end) - first);
        block_ = in_place ? read_rows(first, rows) : copy_rows(first, rows);
        const Index steps = (weights_.listed ? 1 : 2) * ceil_div(scores_, kDotRows) *
                            ceil_div(rows * padded_, kDotColumns * L);
        const Index bytes = x_.column_stride == 1 ? rows * x_.features * Index(sizeof(X)) : 0;
        ahead_ = {
            std::uintptr_t(x_.values) + std::uintptr_t((first + rows) * x_.row_stride) * sizeof(X),
            std::uintptr_t(std::min<Index>(64, bytes / (2 * steps + 1)))};
        // The odd stride keeps the scores of a row out of each other's cache sets.
        const Index stride = height_ + L;
        return {{scratch_.scores.reserve<T>(scores_ * stride), 1, stride}, first, rows, scores_};
    }

    // z += X W
    void forward(const Tile<T>& tile, const T* weights) { add_scores(block_, tile, weights); }

    // z += (X - centre)^2 W
    void forward_squares(const Tile<T>& tile, const T* weights, const double* centre) {
        T* const shift = scratch_.squares.reserve<T>((tile.rows + 1) * padded_);
        std::fill(std::copy_n(centre, x_.features, shift), shift + padded_, T(0));
        const Strided<T> squares{shift + padded_, padded_};
        for (Index j = 0; j < tile.rows; ++j) {
            for (Index l = 0; l < padded_; l += L) {
                const Vec<T> x = load(&block_(j, l)) - load(shift + l);
                store(&squares(j, l), x * x);
            }
        }
        add_scores(squares.read(), tile, weights);
    }

    // sums += X' z
    void backward(const Tile<T>& tile, T* sums) {
        if (scores_ > kPanelScores) add_by_panels(tile, sums);
        else
            add_product<T>({sums, padded_}, tile.z.transposed(), block_, scores_, x_.features,
                           tile.rows, false, ahead_);
    }

  private:
    static constexpr int L = kLanes<T>;
    static constexpr Index kSlab = 1024 / sizeof(T), kPanelScores = 32;

    Layout table(const Support& support) const {
        return {support, false, 1, padded_, scores_ * padded_};
    }

    void add_scores(Strided<const T> block, const Tile<T>& tile, const T* weights) {
        const Strided<T> z{tile.z.values, tile.z.column_stride};
        const bool short_rows = x_.features <= std::min(L * scores_, kSlab);
        if (weights_.listed) add_listed(block, z, weights, tile.rows);
        else if (short_rows || scores_ > kPanelScores) add_by_columns(block, z, weights, tile.rows);
        else add_dots<T>(z, {weights, padded_}, block, scores_, tile.rows, x_.features, ahead_);
    }

    // Transposing the block costs less than summing the lanes of short or many dot products.
    void add_by_columns(Strided<const T> block, Strided<T> z, const T* weights, Index rows) {
        const Strided<T> columns{scratch_.spare.reserve<T>(kSlab * z.row_stride), z.row_stride};
        for (Index l = 0; l < x_.features; l += kSlab) {
            const Index width = std::min(kSlab, x_.features - l);
            transpose_block(block.from(0, l), rows, width, columns);
            add_product<T>(z, {weights + l, padded_}, columns.read(), scores_, rows, width, false,
                           ahead_);
        }
    }

    void add_listed(Strided<const T> block, Strided<T> z, const T* weights, Index rows) const {
        const Support support = weights_.support;
        T column[kMostTileRows];
        for (Index l = 0; l < x_.features; ++l) {
            if (support.begin(l) == support.begin(l + 1)) continue;
            for (Index j = 0; j < rows; ++j) column[j] = block(j, l);
            support.for_feature(
                l, [&](Index e, Index k) { axpy(&z(k, 0), weights[e], column, rows); });
        }
    }

    // Many scores read each panel of the block many times, which repays an aligned copy of it.
    void add_by_panels(const Tile<T>& tile, T* sums) {
        constexpr Index most = kTileVectors * L;
        const Strided<T> panel{scratch_.spare.reserve<T>(tile.rows * most), most};
        for (Index l = 0; l < x_.features; l += most) {
            const Index width = std::min(most, x_.features - l);
            for (Index j = 0; j < tile.rows; ++j)
                for (Index i = 0; i < width; i += L) store(&panel(j, i), load(&block_(j, l + i)));
            add_product<T>({sums + l, padded_}, tile.z.transposed(), panel.read(), scores_, width,
                           tile.rows, false, ahead_);
        }
    }

    Strided<const T> read_rows(Index first, Index rows) {
        const X* source = x_.values + first * x_.features;
        if constexpr (std::is_same_v<X, T>) return {source, x_.features};
        T* converted = scratch_.rows.reserve<T>(rows * padded_);
        for (Index j = 0; j < rows; ++j)
            for (Index l = 0; l < padded_; l += L)
                store(converted + j * padded_ + l, load_as<T>(source + j * x_.features + l));
        return {converted, padded_};
    }

    Strided<const T> copy_rows(Index first, Index rows) {
        T* copy = scratch_.rows.zeros<T>(rows * padded_);
        for (Index j = 0; j < rows; ++j)
            for (Index l = 0; l < x_.features; ++l) copy[j * padded_ + l] = T(x_(first + j, l));
        return {copy, padded_};
    }

    const Dense<X> x_;
    const Index scores_, padded_;
    const Layout weights_, sums_;
    Scratch& scratch_;
    Index height_, in_place_end_;
    Strided<const T> block_{nullptr, 0};
    Prefetch ahead_;
};
