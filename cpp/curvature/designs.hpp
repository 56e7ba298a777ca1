// The linear map from weights to the scores of a sample's entries, and its transpose, in three
// forms. Each thread has a `Cursor`, which is opened on one sampled row after another.
#pragma once

#include <vector>

#include "curvature/hessian.hpp"
#include "loss/layout.hpp"

// Costs are in processor cycles, roughly.

// Dense rows, centred, against a table of weights with a row for each score. Products with many
// rows wait for memory, so those are copied: in T if that is small, and else in bfloat16.
template <class X, class T>
class DenseDesign {
  public:
    DenseDesign(const Dense<X>& x, const Entries& entries, const Support& support,
                const double* centre, Workspace& workspace)
        : layout{support, false, 1, round_up(x.features, L),
                 support.scores * round_up(x.features, L)},
          x_(x),
          entries_(entries),
          centre_(centre, centre + x.features) {
        const Index width = layout.score_stride, values = entries.rows * width;
        const Index room = x.entries() * Index(sizeof(X)) / 4;
        if (values == 0) return;
        if (values * Index(sizeof(T)) <= std::max(kSmallCopy, room / 2))
            copy_ = workspace.sampled_rows.reserve<T>(values);
        else if (sizeof(T) == 4 && entries.rows * x.features * Index(sizeof(Brief)) <= room)
            brief_ = workspace.sampled_rows.reserve<Brief>(values);
        else return;
        parallel_ranges(threads_for(4.0 * double(values), workspace.threads), entries.rows,
                        [&](Index begin, Index end, int part) {
                            T* spare = workspace.scratch[part].rows.zeros<T>(width);
                            for (Index i = begin; i < end; ++i) {
                                T* row = copy_ ? copy_ + i * width : spare;
                                store(row + width - L, Vec<T>{});
                                read(i, row);
                                if (brief_) shorten(row, brief_ + i * width, width);
                            }
                        });
    }

    const Layout layout;
    static constexpr bool kInKeyOrder = false;

    double cost() const {
        const double vectors = double(layout.score_stride / L);
        return double(entries_.size()) * (7 * vectors + 40) +
               double(entries_.rows) * ((copy_ || brief_ ? 10 : 25) * vectors + 60) +
               3 * double(layout.size);
    }

    class Cursor {
      public:
        Cursor(const DenseDesign& design, Scratch& scratch)
            : d_(design), width_(design.layout.score_stride), own_(scratch.rows.zeros<T>(width_)) {}

        void open(Index i) {
            const Index next = std::min(i + 1, d_.entries_.rows - 1);
            if (d_.copy_) {
                row_ = d_.copy_ + i * width_,
                next_ = reinterpret_cast<const char*>(d_.copy_ + next * width_);
            } else if (d_.brief_) {
                lengthen(d_.brief_ + i * width_, own_, width_);
                row_ = own_, next_ = reinterpret_cast<const char*>(d_.brief_ + next * width_);
            } else {
                d_.read(i, own_);
                row_ = own_, next_ = reinterpret_cast<const char*>(
                                 d_.x_.values + d_.entries_.row[next] * d_.x_.row_stride);
            }
        }

        void square() {
            for (Index l = 0; l < width_; l += L) store(own_ + l, load(row_ + l) * load(row_ + l));
            row_ = own_;
        }

        void forward(Index begin, Index end, const T* weights, T* z) const {
            in_registers(begin, end, [&](Index first, auto Count) {
                constexpr int count = decltype(Count)::value;
                const T* w[count];
                Vec<T> sum[count] = {};
                UNROLLED_FOR (int c = 0; c < count; ++c)
                    w[c] = weights + d_.entries_.score[first + c] * width_;
                for (Index l = 0; l < width_; l += L) {
                    __builtin_prefetch(next_ + l * next_size_, 0, 2);
                    if (next_size_ > Index(sizeof(T)))
                        __builtin_prefetch(next_ + (l + L / 2) * next_size_, 0, 2);
                    UNROLLED_FOR (int c = 0; c < count; ++c)
                        sum[c] += load(row_ + l) * load(w[c] + l);
                }
                UNROLLED_FOR (int c = 0; c < count; ++c)
                    z[first + c - begin] = sum_lanes<T>(sum[c]);
            });
        }

        void backward(Index begin, Index end, const T* r, T* sums) const {
            const Index width = width_;
            const T* row = row_;
            for (Index e = begin; e < end; ++e) {
                T* sum = sums + d_.entries_.score[e] * width;
                const T factor = r[e - begin];
                for (Index l = 0; l < width; l += L)
                    store(sum + l, load(sum + l) + factor * load(row + l));
            }
        }

      private:
        template <class Body>
        static void in_registers(Index begin, Index end, Body body) {
            for (Index e = begin; e < end; e += 4)
                with_constant<4>(std::min<Index>(4, end - e), [&](auto Count) { body(e, Count); });
        }

        const DenseDesign& d_;
        const Index width_;
        T* const own_;
        const T* row_ = nullptr;
        const char* next_ = nullptr;
        const Index next_size_ = d_.copy_ ? sizeof(T) : d_.brief_ ? sizeof(Brief) : sizeof(X);
    };

  private:
    static constexpr int L = kLanes<T>;
    static constexpr Index kSmallCopy = 16 << 20;
    using Wider = std::common_type_t<X, T>;
    using Brief = std::uint16_t;  // the upper half of a float

    static void shorten(const T* __restrict row, Brief* __restrict out, Index width) {
        for (Index l = 0; l < width; ++l)
            out[l] = Brief((__builtin_bit_cast(std::uint32_t, float(row[l])) + 0x8000) >> 16);
    }

    static void lengthen(const Brief* __restrict row, T* __restrict out, Index width) {
        for (Index l = 0; l < width; ++l)
            out[l] = __builtin_bit_cast(float, std::uint32_t(row[l]) << 16);
    }

    void read(Index i, T* __restrict row) const {
        const Dense<X> x = x_;
        const X* __restrict source = x.values + entries_.row[i] * x.row_stride;
        const Wider* __restrict centre = centre_.data();
        if (x.column_stride == 1)
            for (Index l = 0; l < x.features; ++l) row[l] = T(source[l] - centre[l]);
        else
            for (Index l = 0; l < x.features; ++l)
                row[l] = T(source[l * x.column_stride] - centre[l]);
    }

    const Dense<X> x_;
    const Entries entries_;
    const std::vector<Wider> centre_;
    T* copy_ = nullptr;
    Brief* brief_ = nullptr;
};

// Sparse rows, read in place, against all the weights in their own order.
template <class X, class T>
class SparseDesign {
  public:
    SparseDesign(const Sparse<X>& x, const Entries& entries, const Support& support, const double*,
                 Workspace&)
        : layout{support, false, support.scores, 1, support.weights()}, x_(x), entries_(entries) {}

    const Layout layout;
    static constexpr bool kInKeyOrder = true;

    double cost() const {
        const double per_row = double(entries_.size()) / double(entries_.rows + 1);
        const double length = double(x_.entries()) / double(x_.rows);
        const double vectors = double(ceil_div(layout.support.scores, L));
        return double(entries_.rows) *
               (length * (6 + std::min(12 * per_row, 12 * vectors)) + 30 * per_row);
    }

    class Cursor {
      public:
        Cursor(const SparseDesign& design, Scratch& scratch)
            : x_(design.x_),
              entries_(design.entries_),
              scores_(design.layout.support.scores),
              all_(scratch.rows.reserve<T>(round_up(scores_, L))) {}

        void open(Index i) {
            first_ = x_.start[entries_.row[i]], last_ = x_.start[entries_.row[i] + 1],
            squared_ = false;
        }

        void square() { squared_ = true; }

        void forward(Index begin, Index end, const T* weights, T* z) const {
            if (!is_crowded(end - begin))
                return few_at_a_time(begin, end, [&](Index first, auto Count) {
                    constexpr int count = decltype(Count)::value;
                    const T* w[count];
                    T sum[count] = {};
                    UNROLLED_FOR (int c = 0; c < count; ++c)
                        w[c] = weights + entries_.score[first + c];
                    for (Index i = first_; i < last_; ++i)
                        UNROLLED_FOR (int c = 0; c < count; ++c)
                            sum[c] += T(x_.values[i]) * w[c][x_.feature[i] * scores_];
                    UNROLLED_FOR (int c = 0; c < count; ++c) z[first + c - begin] = sum[c];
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
            for (Index e = begin; e < end; ++e) z[e - begin] = all_[entries_.score[e]];
        }

        void backward(Index begin, Index end, const T* r, T* sums) const {
            if (squared_) add<true>(begin, end, r, sums);
            else add<false>(begin, end, r, sums);
        }

      private:
        // Whether whole vectors of scores beat single ones. A vector may run on into the next
        // feature's weights, to which it adds zeros.
        bool is_crowded(Index count) const {
            return scores_ > 1 && 2 * count > ceil_div(scores_, L);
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

        template <bool Squared>
        void add(Index begin, Index end, const T* r, T* sums) const {
            const Sparse<X> x = x_;  // copies, which the stores below cannot alias
            const Index from = first_, to = last_, scores = scores_;
            const auto value = [&](Index i) {
                return T(Squared ? x.values[i] * x.values[i] : x.values[i]);
            };
            if (!is_crowded(end - begin))
                return few_at_a_time(begin, end, [&](Index first, auto Count) {
                    constexpr int count = decltype(Count)::value;
                    T *sum[count], factor[count];
                    UNROLLED_FOR (int c = 0; c < count; ++c)
                        sum[c] = sums + entries_.score[first + c], factor[c] = r[first + c - begin];
                    for (Index i = from; i < to; ++i) {
                        const T v = value(i);
                        UNROLLED_FOR (int c = 0; c < count; ++c)
                            sum[c][x.feature[i] * scores] += v * factor[c];
                    }
                });
            std::fill_n(all_, round_up(scores, L), T(0));
            for (Index e = begin; e < end; ++e) all_[entries_.score[e]] = r[e - begin];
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

        const Sparse<X> x_;
        const Entries entries_;
        const Index scores_;
        T* const all_;
        const Index entries_end_ = x_.entries() - 1;
        Index first_ = 0, last_ = 0;
        bool squared_ = false;
    };

  private:
    static constexpr int L = kLanes<T>;

    const Sparse<X> x_;
    const Entries entries_;
};

template <class X, class Body>
ALWAYS_INLINE void for_values(const Dense<X>& x, Index j, const double* centre, Body body) {
    for (Index l = 0; l < x.features; ++l) body(l, x(j, l) - centre[l]);
}

template <class X, class Body>
ALWAYS_INLINE void for_values(const Sparse<X>& x, Index j, const double*, Body body) {
    for (Index i = x.start[j]; i < x.start[j + 1]; ++i)
        body(Index(x.feature[i]), double(x.values[i]));
}

// For a support that has few of each feature's weights: a copy of just the values that meet one.
template <class T, class Value = T>
class ListedDesign {
    struct Term {
        std::uint32_t weight;
        Value value;
    };

    // Of a range of rows.
    struct alignas(128) Piece {
        std::vector<Term> terms;
        std::vector<Index> start{0};  // by entry
    };

  public:
    template <class Matrix>
    ListedDesign(const Matrix& x, const Entries& entries, const Support& support,
                 const double* centre, Workspace& workspace)
        : layout{support, true, 0, 0, support.weights()},
          entries_(entries),
          pieces_(ceil_div(entries.rows, kPieceRows)) {
        parallel_tasks(workspace.threads, Index(pieces_.size()), [&](Index number, int) {
            std::vector<std::int32_t> slot(support.scores);  // 0 for a class that is not in the row
            std::vector<Term> found;
            std::vector<std::int32_t> owner;
            std::vector<Index> place;
            Piece& piece = pieces_[number];
            for (Index i = number * kPieceRows;
                 i < std::min(entries.rows, (number + 1) * kPieceRows); ++i) {
                const Index first = entries.start[i], count = entries.start[i + 1] - first;
                const auto [begin, end] = entries.scored(i);
                for (Index e = begin; e < end; ++e)
                    slot[entries.score[e]] = std::int32_t(e - first + 1);
                std::size_t size = 0;
                for_values(x, entries.row[i], centre, [&](Index l, double value) {
                    const Index from = support.start[l], to = support.start[l + 1];
                    if (found.size() < size + (to - from))
                        found.resize(2 * (size + (to - from))), owner.resize(found.size());
                    for (Index e = from; e < to; ++e) {
                        found[size] = {std::uint32_t(e), Value(value)};
                        size += (owner[size] = slot[support.score[e]]) != 0;
                    }
                });
                for (Index e = begin; e < end; ++e) slot[entries.score[e]] = 0;
                // A counting sort by entry.
                place.assign(count + 1, 0);
                for (std::size_t t = 0; t < size; ++t) ++place[owner[t]];
                for (Index c = 1; c <= count; ++c) {
                    const Index length = std::exchange(place[c], piece.start.back());
                    piece.start.push_back(place[c] + round_up(length, kUnroll));
                }
                // Padding adds zeros, to different weights so that none waits for the last.
                for (Index t = Index(piece.terms.size()); t < piece.start.back(); ++t)
                    piece.terms.push_back({std::uint32_t(std::min(t & 7, support.weights())), 0});
                for (std::size_t t = 0; t < size; ++t) piece.terms[place[owner[t]]++] = found[t];
            }
            piece.terms.shrink_to_fit();
        });
    }

    const Layout layout;
    static constexpr bool kInKeyOrder = true;

    double cost() const {
        double terms = 0;
        for (const Piece& piece : pieces_) terms += double(piece.terms.size());
        return 6 * terms + 70 * double(entries_.size());
    }

    class Cursor {
      public:
        Cursor(const ListedDesign& design, Scratch&) : d_(design) {}

        void open(Index i) {
            const Piece& piece = d_.pieces_[i / kPieceRows];
            terms_ = piece.terms.data(), start_ = piece.start.data(), squared_ = false;
            first_ = d_.entries_.start[i / kPieceRows * kPieceRows];
        }

        void square() { squared_ = true; }

        void forward(Index begin, Index end, const T* weights, T* z) const {
            for (Index e = begin - first_; e < end - first_; ++e) {
                T sum[kUnroll] = {};
                for (const Term *term = terms_ + start_[e], *last = terms_ + start_[e + 1];
                     term < last; term += kUnroll) {
                    __builtin_prefetch(term + 128);
                    UNROLLED_FOR (int u = 0; u < kUnroll; ++u)
                        sum[u] += term[u].value * weights[term[u].weight];
                }
                *z++ = (sum[0] + sum[1]) + (sum[2] + sum[3]);
            }
        }

        void backward(Index begin, Index end, const T* r, T* sums) const {
            for (Index e = begin - first_; e < end - first_; ++e) {
                const T factor = *r++;
                const Term *term = terms_ + start_[e], *last = terms_ + start_[e + 1];
                if (squared_)
                    for (; term < last; ++term)
                        sums[term->weight] += factor * term->value * term->value;
                else
                    for (; term < last; term += kUnroll)
                        UNROLLED_FOR (int u = 0; u < kUnroll; ++u)
                            sums[term[u].weight] += factor * term[u].value;
            }
        }

      private:
        const ListedDesign& d_;
        const Term* terms_ = nullptr;
        const Index* start_ = nullptr;
        Index first_ = 0;
        bool squared_ = false;
    };

  private:
    static constexpr Index kPieceRows = 512, kUnroll = 4;

    const Entries entries_;
    std::vector<Piece> pieces_;
};
