// X W and X' R for a tile of sparse rows.
#pragma once

#include "core/memory.hpp"
#include "loss/layout.hpp"
#include "loss/softmax.hpp"

template <class X, class T>
class SparseProducts {
  public:
    using Real = T;

    SparseProducts(const Sparse<X>& x, const Support& in_play, const Support& summed,
                   Scratch& scratch)
        : x_(x),
          scratch_(scratch),
          padded_(in_play.scores == 1 ? 1 : round_up(in_play.scores, L)),
          weights_(layout_of(in_play)),
          sums_(layout_of(summed)),
          prefetch_end_(table_bytes() > 300 << 10 ? x.entries() - kAhead : 0) {}

    const Layout& weights() const { return weights_; }
    const Layout& sums() const { return sums_; }
    double work() const { return double(x_.entries() + 5 * x_.rows) * double(padded_ + 16); }

    // With `in_lanes`, the caller gives each row a lane of a vector.
    Tile<T> open(Index first, Index end, bool in_lanes) {
        const Index fitting = std::clamp<Index>((24 << 10) / (padded_ * Index(sizeof(T))), 1, 128);
        const Index height = in_lanes ? round_up(fitting, L) : fitting;
        T* z = scratch_.scores.reserve<T>(round_up(height * padded_, L));
        return {{z, padded_, 1}, first, std::min(height, end - first), sums_.support.scores};
    }

    // z += X W
    void forward(const Tile<T>& tile, const T* weights) const { add_scores<false>(tile, weights); }

    // z += X^2 W. Sparse columns are never centred.
    void forward_squares(const Tile<T>& tile, const T* weights, const double*) const {
        add_scores<true>(tile, weights);
    }

    // sums += X' z
    template <bool Squared = false>
    void backward(const Tile<T>& tile, T* sums) const {
        for_rows(tile, [&](const T* z, Index begin, Index end) {
            if (padded_ == 1) {
                const T r = *z;
                for (Index i = begin; i < end; ++i) sums[x_.feature[i]] += value<Squared>(i) * r;
            } else if (sums_.listed) {
                for_listed(sums_.support, sums, begin, end,
                           [&](T x, Index e, Index k) { sums[e] += (Squared ? x * x : x) * z[k]; });
            } else {
                for_registers([&](Index k, auto Vectors) {
                    scatter<decltype(Vectors)::value, Squared>(z + k, sums + k, begin, end);
                });
            }
        });
    }

  private:
    static constexpr int L = kLanes<T>, kAhead = 24;

    Index table_bytes() const { return x_.features * padded_ * Index(sizeof(T)); }

    // A scalar step on one weight costs about as much as a vector step on many, and the end of a
    // feature's list as much as a long row of the table, or a row that is far from any cache.
    Layout layout_of(const Support& support) const {
        const bool few = support.weights() * 2 * L < x_.features * padded_;
        if (few && padded_ > 1 && (padded_ > 16 * L || table_bytes() > 4 << 20))
            return Layout::list<T>(support);
        return {support, false, padded_, 1, round_up(x_.features * padded_, L)};
    }

    template <bool Squared = false>
    T value(Index i) const {
        const T x = T(x_.values[i]);
        return Squared ? x * x : x;
    }

    template <class Body>
    ALWAYS_INLINE void for_rows(const Tile<T>& tile, Body body) const {
        for (Index j = 0; j < tile.rows; ++j)
            body(&tile.z(j, 0), x_.start[tile.first + j], x_.start[tile.first + j + 1]);
    }

    // Calls body(x, e, k) for each nonzero's listed weights. Finding a list and reading it are two
    // waits for memory, one after the other, so each is asked for ahead.
    template <class Body>
    ALWAYS_INLINE void for_listed(const Support support, const T* values, Index begin, Index end,
                                  Body body) const {
        for (Index i = begin; i < end; ++i) {
            if (i < prefetch_end_) {
                __builtin_prefetch(support.start + x_.feature[i + kAhead / 2]);
                const Index later = support.start[x_.feature[i + kAhead / 4]];
                __builtin_prefetch(support.score + later);
                __builtin_prefetch(values + later);
            }
            support.for_feature(x_.feature[i],
                                [&, x = value(i)](Index e, Index k) { body(x, e, k); });
        }
    }

    // Cuts a row of scores into runs of vectors that fit in registers.
    template <class Body>
    ALWAYS_INLINE void for_registers(Body body) const {
        constexpr int most = kRegisters * 3 / 8;
        for (Index k = 0; k < padded_; k += most * L)
            with_constant<most>(std::min<Index>(most, (padded_ - k) / L),
                                [&](auto Vectors) { body(k, Vectors); });
    }

    // Asks for the weights of a nonzero some way after the i-th, unless all fit in cache.
    template <int Vectors>
    ALWAYS_INLINE void prefetch(const T* weights, Index i) const {
        if (i >= prefetch_end_) return;
        const T* later = weights + x_.feature[i + (Vectors > 4 ? kAhead / 12 : kAhead)] * padded_;
        UNROLLED_FOR (int at = 0; at < Vectors * L; at += 64 / sizeof(T))
            __builtin_prefetch(later + at, 0, 3);
    }

    template <int Vectors, bool Squared>
    void gather(T* z, const T* weights, Index begin, Index end) const {
        Vec<T> sum[Vectors];
        UNROLLED_FOR (int v = 0; v < Vectors; ++v) sum[v] = load(z + v * L);
        for (Index i = begin; i < end; ++i) {
            prefetch<Vectors>(weights, i);
            const T* w = weights + x_.feature[i] * padded_;
            UNROLLED_FOR (int v = 0; v < Vectors; ++v)
                sum[v] += value<Squared>(i) * load(w + v * L);
        }
        UNROLLED_FOR (int v = 0; v < Vectors; ++v) store(z + v * L, sum[v]);
    }

    template <int Vectors, bool Squared>
    void scatter(const T* z, T* sums, Index begin, Index end) const {
        Vec<T> r[Vectors];
        UNROLLED_FOR (int v = 0; v < Vectors; ++v) r[v] = load(z + v * L);
        const Sparse<X> x = x_;  // a copy, which the stores below cannot alias
        for (Index i = begin, padded = padded_; i < end; ++i) {
            prefetch<Vectors>(sums, i);
            T* g = sums + x.feature[i] * padded;
            const T factor = T(Squared ? x.values[i] * x.values[i] : x.values[i]);
            UNROLLED_FOR (int v = 0; v < Vectors; ++v)
                store(g + v * L, load(g + v * L) + factor * r[v]);
        }
    }

    template <bool Squared>
    void add_scores(const Tile<T>& tile, const T* weights) const {
        for_rows(tile, [&](T* z, Index begin, Index end) {
            if (padded_ == 1) {
                const auto term = [&](Index i) {
                    return value<Squared>(i) * weights[x_.feature[i]];
                };
                T even = 0, odd = 0;
                for (; begin + 1 < end; begin += 2) even += term(begin), odd += term(begin + 1);
                *z += even + odd + (begin < end ? term(begin) : 0);
            } else if (weights_.listed) {
                for_listed(weights_.support, weights, begin, end, [&](T x, Index e, Index k) {
                    z[k] += (Squared ? x * x : x) * weights[e];
                });
            } else {
                for_registers([&](Index k, auto Vectors) {
                    gather<decltype(Vectors)::value, Squared>(z + k, weights + k, begin, end);
                });
            }
        });
    }

    const Sparse<X> x_;
    Scratch& scratch_;
    const Index padded_;
    const Layout weights_, sums_;
    const Index prefetch_end_;
};
