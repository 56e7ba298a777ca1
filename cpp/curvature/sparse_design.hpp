// Sparse rows, read in place, against all the weights in their own order.
#pragma once

#include "curvature/hessian.hpp"
#include "loss/layout.hpp"

template <class X, class T>
class SparseDesign {
  public:
    SparseDesign(const Sparse<X>& x, const Entries& entries, const Support& support, const double*,
                 Workspace&)
        : layout{support, false, support.scores, 1, support.weights()}, x_(x), entries_(entries) {}

    const Layout layout;
    static constexpr Index height = 1;
    static constexpr bool kInKeyOrder = true;

    double cost() const {
        const double per_row = double(entries_.size()) / double(entries_.rows + 1);
        const double length = double(x_.entries()) / double(x_.rows);
        const double vectors = double(ceil_div(layout.support.scores, L));
        return double(entries_.rows) *
               (length * (6 + std::min(12 * per_row, 12 * vectors)) + 30 * per_row);
    }

    class Tile {
      public:
        Tile(const SparseDesign& design, Index i, Index, Scratch& scratch)
            : x_(design.x_),
              score_(design.entries_.score + design.entries_.start[i]),
              scores_(design.layout.support.scores),
              begin_(design.entries_.scored(i).first - design.entries_.start[i]),
              end_(design.entries_.scored(i).second - design.entries_.start[i]),
              first_(x_.start[design.entries_.row[i]]),
              last_(x_.start[design.entries_.row[i] + 1]),
              all_(scratch.rows.reserve<T>(round_up(scores_, L))) {}

        void forward(const T* weights, T* z) const {
            if (!is_crowded())
                return few_at_a_time(begin_, end_, [&](Index first, auto Count) {
                    constexpr int count = decltype(Count)::value;
                    const T* w[count];
                    T sum[count] = {};
                    UNROLLED_FOR (int c = 0; c < count; ++c) w[c] = weights + score_[first + c];
                    for (Index i = first_; i < last_; ++i)
                        UNROLLED_FOR (int c = 0; c < count; ++c)
                            sum[c] += T(x_.values[i]) * w[c][x_.feature[i] * scores_];
                    UNROLLED_FOR (int c = 0; c < count; ++c) z[first + c] = sum[c];
                });
            few_at_a_time(0, ceil_div(scores_, L), [&](Index first, auto Count) {
                constexpr int count = decltype(Count)::value;
                Vec<T> sum[count] = {};
                for (Index i = first_; i < last_; ++i) {
                    const T* w = weights + x_.feature[i] * scores_ + first * L;
                    prefetch<count>(weights + first * L, i);
                    UNROLLED_FOR (int c = 0; c < count; ++c)
                        sum[c] += T(x_.values[i]) * load(w + c * L);
                }
                UNROLLED_FOR (int c = 0; c < count; ++c) store(all_ + (first + c) * L, sum[c]);
            });
            for (Index e = begin_; e < end_; ++e) z[e] = all_[score_[e]];
        }

        template <bool Squared>
        void backward(const T* r, T* sums) const {
            const Sparse<X> x = x_;  // copies, which the stores below cannot alias
            const Index from = first_, to = last_, scores = scores_;
            const auto value = [&](Index i) {
                return T(Squared ? x.values[i] * x.values[i] : x.values[i]);
            };
            if (!is_crowded())
                return few_at_a_time(begin_, end_, [&](Index first, auto Count) {
                    constexpr int count = decltype(Count)::value;
                    T *sum[count], factor[count];
                    UNROLLED_FOR (int c = 0; c < count; ++c)
                        sum[c] = sums + score_[first + c], factor[c] = r[first + c];
                    for (Index i = from; i < to; ++i) {
                        const T v = value(i);
                        UNROLLED_FOR (int c = 0; c < count; ++c)
                            sum[c][x.feature[i] * scores] += v * factor[c];
                    }
                });
            std::fill_n(all_, round_up(scores, L), T(0));
            for (Index e = begin_; e < end_; ++e) all_[score_[e]] = r[e];
            few_at_a_time(0, ceil_div(scores, L), [&](Index first, auto Count) {
                constexpr int count = decltype(Count)::value;
                Vec<T> factor[count];
                UNROLLED_FOR (int c = 0; c < count; ++c) factor[c] = load(all_ + (first + c) * L);
                for (Index i = from; i < to; ++i) {
                    T* sum = sums + x.feature[i] * scores + first * L;
                    prefetch<count>(sums + first * L, i);
                    const T v = value(i);
                    UNROLLED_FOR (int c = 0; c < count; ++c)
                        store(sum + c * L, load(sum + c * L) + v * factor[c]);
                }
            });
        }

      private:
        // Whether whole vectors of scores beat single ones. A vector may run on into the next
        // feature's weights, to which it adds zeros.
        bool is_crowded() const {
            return scores_ > 1 && 2 * (end_ - begin_) > ceil_div(scores_, L);
        }

        template <class Body>
        static ALWAYS_INLINE void few_at_a_time(Index begin, Index end, Body body) {
            for (Index e = begin; e < end; e += 4)
                with_constant<4>(std::min<Index>(4, end - e), [&](auto Count) { body(e, Count); });
        }

        // Asks for the weights of a later nonzero.
        template <int Vectors>
        ALWAYS_INLINE void prefetch(const T* weights, Index i) const {
            const T* later = weights + x_.feature[std::min(i + 12, entries_end_)] * scores_;
            UNROLLED_FOR (int at = 0; at < Vectors * L; at += 64 / sizeof(T))
                __builtin_prefetch(later + at);
        }

        const Sparse<X>& x_;
        const std::int32_t* const score_;
        const Index scores_;
        const Index begin_, end_;   // the row's entries that have scores
        const Index first_, last_;  // its nonzeros
        T* const all_;
        const Index entries_end_ = x_.entries() - 1;
    };

  private:
    static constexpr int L = kLanes<T>;

    const Sparse<X> x_;
    const Entries entries_;
};
