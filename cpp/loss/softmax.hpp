// Turns a tile of scores into what a pass multiplies by X'.
#pragma once

#include <cmath>
#include <vector>

#include "core/gemm.hpp"
#include "core/views.hpp"

constexpr Index kMostTileRows = 256;

// Scores z(row, score) of some consecutive rows. Vectors run across rows if those are contiguous,
// and across scores otherwise; the padding of scores is minus infinity.
template <class T>
struct Tile {
    Strided<T> z;
    Index first, rows, scores;

    bool across_rows() const { return z.row_stride == 1; }
    // Room for a tile like this one.
    Index values() const {
        return across_rows() ? (scores - 1) * z.column_stride + round_up(rows, kLanes<T>)
                             : rows * z.row_stride;
    }
};

template <class T>
void add_offsets(const Targets& y, const Tile<T>& tile) {
    if (!y.offset) return;
    for (Index j = 0; j < tile.rows; ++j)
        for (Index k = 0; k < tile.scores; ++k)
            tile.z(j, k) += T(y.offset[(tile.first + j) * tile.scores + k]);
}

template <class T>
class Softmax {
  public:
    explicit Softmax(const Targets& targets) : y_(targets) {}

    // Replaces scores by residuals, and returns the tile's loss.
    NEVER_INLINE double to_residuals(const Tile<T> tile) {
        if (y_.one_per_row && tile.across_rows() && tile.scores < 1 << 24)
            return labelled_residuals(tile);
        const Index first_target = first_target_ = y_.start[tile.first];
        own_scores_.resize(y_.start[tile.first + tile.rows] - first_target);
        T* own = own_scores_.data();
        add_offsets(y_, tile);
        for_targets(tile, [&](Index j, Index e, Index k) {
            own[e - first_target] = k < 0 ? 0 : tile.z(j, k);
        });
        normalise(tile);
        for (Index j = 0; j < tile.rows; j += L) store(log_ + j, vector_log1p<T>(load(rest_ + j)));
        double loss = 0;
        for_targets(tile, [&](Index j, Index e, Index k) {
            const T behind = top_[j] - own[e - first_target];
            loss += y_.count[e] * (double(behind) + log_[j]);
            if (k < 0) return;
            // For the likeliest class, 1 - p comes from the others' share: p itself rounds to 1.
            const T exact = T(y_.mass[tile.first + j] - y_.count[e]) - scale_[j] * rest_[j];
            const T choices[] = {tile.z(j, k) - T(y_.count[e]), exact};
            tile.z(j, k) = choices[behind == 0];
        });
        return loss;
    }

    // The tile must hold zeros.
    void to_counts(const Tile<T>& tile) {
        for_targets(tile, [&](Index j, Index e, Index k) {
            if (k >= 0) tile.z(j, k) = T(y_.count[e]);
        });
    }

    // After to_residuals.
    double log_normaliser(Index j) const { return double(top_[j]) + log_[j]; }
    // These two only if the vectors ran across scores. The first is of the row's target e.
    double log_probability(Index j, Index e) const {
        return double(own_scores_[e - first_target_] - top_[j]) - log_[j];
    }
    double errors(Index j) const { return scale_[j] * rest_[j]; }

  private:
    static constexpr int L = kLanes<T>;

    template <class Body>
    ALWAYS_INLINE void for_targets(const Tile<T>& tile, Body body) const {
        const Targets y = y_;
        for (Index j = 0, e = y.start[tile.first]; j < tile.rows; ++j)
            for (const Index end = y.start[tile.first + j + 1]; e < end; ++e)
                body(j, e, y.score_of(e));
    }

    // The same as the general case, with a label in each lane.
    double labelled_residuals(const Tile<T> tile) {
        T label[kMostTileRows], own[kMostTileRows];
        const Index padded = round_up(tile.rows, L), stride = tile.z.column_stride;
        const std::int32_t* labels = y_.label + tile.first;
        const T shift = y_.has_reference();
        for (Index j = 0; j < tile.rows; ++j) label[j] = T(labels[j]) - shift;
        std::fill(label + tile.rows, label + padded, T(-1));
        add_offsets(y_, tile);
        for (Index j = 0; j < padded; j += L) {
            Vec<T> mine{}, left = load(label + j);
            for (Index k = 0; k < tile.scores; ++k, left -= T(1))
                mine = left == T(0) ? load(tile.z.values + k * stride + j) : mine;
            store(own + j, mine);
        }
        normalise(tile);
        for (Index j = 0; j < padded; j += L) {
            const Vec<T> behind = load(top_ + j) - load(own + j), rest = load(rest_ + j),
                         scale = load(scale_ + j);
            Vec<T> left = load(label + j);
            for (Index k = 0; k < tile.scores; ++k, left -= T(1)) {
                T* at = tile.z.values + k * stride + j;
                const Vec<T> share = load(at),
                             mine = behind == T(0) ? -scale * rest : share - scale * (rest + T(1));
                store(at, left == T(0) ? mine : share);
            }
            store(log_ + j, vector_log1p<T>(rest));
            store(own + j, behind + load(log_ + j));
        }
        return dot<double>(own, y_.mass + tile.first, tile.rows);
    }

    // z <- mass p
    void normalise(const Tile<T>& tile) {
        std::copy_n(y_.mass + tile.first, tile.rows, scale_);
        std::fill(scale_ + tile.rows, scale_ + round_up(tile.rows, L), T(0));
        if (tile.across_rows()) normalise_lines<true>(tile, tile.scores, tile.z.column_stride);
        else normalise_lines<false>(tile, ceil_div(tile.scores, L), L);
    }

    // A line is `count` vectors that hold all scores of one row, or of one row per lane.
    // The three stages are separate loops so that the lines' long dependency chains overlap.
    template <bool AcrossRows>
    void normalise_lines(const Tile<T>& tile, Index count, Index stride) {
        constexpr Index step = AcrossRows ? L : 1;
        const Vec<T> one = splat(T(1)), zero{};
        const bool reference = y_.has_reference();
        const auto of_row = [](const T* values) {
            if constexpr (AcrossRows) return load(values);
            else return splat(*values);
        };
        for (Index j = 0; j < tile.rows; j += step) {
            const T* z = &tile.z(j, 0);
            Vec<T> top = reference ? zero : load(z);
            for (Index i = 0; i < count; ++i) top = larger(load(z + i * stride), top);
            if constexpr (AcrossRows) store(top_ + j, top);
            else top_[j] = max_lanes<T>(top);
        }
        for (Index j = 0; j < tile.rows; j += step) {
            T* z = &tile.z(j, 0);
            const Vec<T> top = of_row(top_ + j);
            Vec<T> rest{}, ties{};
            const auto tally = [&](Vec<T> e) {
                rest += e == one ? zero : e;
                ties += e == one ? one : zero;
                return e;
            };
            if (reference) tally(vector_exp<T>(-top));
            for (Index i = 0; i < count; ++i)
                store(z + i * stride, tally(vector_exp<T>(load(z + i * stride) - top)));
            if constexpr (AcrossRows) store(rest_ + j, rest + (ties - one));
            else rest_[j] = sum_lanes<T>(rest) + (sum_lanes<T>(ties) - 1);
        }
        for (Index j = 0; j < tile.rows; j += L)
            store(scale_ + j, load(scale_ + j) / (one + load(rest_ + j)));
        for (Index j = 0; j < tile.rows; j += step) {
            T* z = &tile.z(j, 0);
            const Vec<T> scale = of_row(scale_ + j);
            for (Index i = 0; i < count; ++i) store(z + i * stride, load(z + i * stride) * scale);
        }
    }

    const Targets y_;
    std::vector<T> own_scores_;
    Index first_target_ = 0;
    // Per row: the top score, sum(exp(z - top)) - 1, log(1 + rest), and mass / (1 + rest).
    T top_[kMostTileRows] = {}, rest_[kMostTileRows] = {}, log_[kMostTileRows] = {};
    T scale_[kMostTileRows] = {};
};

// Of the exponential of a label's score. Far below the label's count, the tangent would send the
// score far beyond, so this is the secant up to half the count.
inline double label_curvature(double log_expected, double count) {
    const double expected = std::exp(log_expected), half = count / 2;
    return expected < 0.99 * half ? (half - expected) / (std::log(half) - log_expected) : expected;
}
