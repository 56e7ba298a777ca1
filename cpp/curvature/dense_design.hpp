// Dense rows, centred, against a table of weights with a row for each score. Products wait for
// memory, so the sampled rows are copied if there is room.
#pragma once

#include <vector>

#include "curvature/hessian.hpp"
#include "loss/layout.hpp"

// Two vectors of a row.
template <class T>
struct WholePair {
    Vec<T> one, other;

    Vec<T> first() const { return one; }
    Vec<T> second() const { return other; }
};

// The same in bfloat16, side by side. The rounding adds about 1e-6 of its diagonal to the Hessian,
// which is below the pivots at which a fit leaves float32.
struct BriefPair {
    static constexpr std::uint32_t kUpper = 0xffff0000, kHalf = 0x8000;
    Bits<float> words;

    BriefPair(Vec<float> first, Vec<float> second)
        : words(((Bits<float>(first) + kHalf) & kUpper) | (Bits<float>(second) + kHalf) >> 16) {}
    Vec<float> first() const { return Vec<float>(words & kUpper); }
    Vec<float> second() const { return Vec<float>(words << 16); }
};

template <class X, class T, class Pair = WholePair<T>>
class DenseDesign {
    static constexpr int L = kLanes<T>, kFew = 4;

    // A few entries of one class share each load and store of its weights. Rows and entries count
    // from their tile's first, and the last entry fills any places beyond `size`.
    struct Batch {
        std::int32_t score, size, row[kFew], entry[kFew];
    };

  public:
    DenseDesign(const Dense<X>& x, const Entries& entries, const Support& support,
                const double* centre, Workspace& workspace)
        : pairs(ceil_div(x.features, 2 * L)),
          layout{support, false, 1, 2 * L * pairs, support.scores * 2 * L * pairs},
          height(1 + std::min(kTileBytes / (row_bytes() + 64),
                              entries.rows / (kLeastTiles * workspace.threads))),
          x_(x),
          entries_(entries),
          centre_(centre, centre + x.features),
          batches_(ceil_div(entries.rows, height)) {
        if (entries.rows * row_bytes() <= std::max(kSmallCopy, x.entries() * Index(sizeof(X)) / 4))
            copy_ = workspace.sampled_rows.reserve<Pair>(entries.rows * pairs);
        parallel_ranges(threads_for(4 * cost(), workspace.threads), Index(batches_.size()),
                        [&](Index begin, Index end, int part) {
                            for (Index tile = begin; tile < end && !Pool::cancelled(); ++tile) {
                                const Index first = tile * height,
                                            last = std::min(first + height, entries.rows);
                                batches_[tile] = batches_of(first, last);
                                if (copy_)
                                    read(first, last, copy_ + first * pairs,
                                         workspace.scratch[part]);
                            }
                        });
    }

    const Index pairs;  // in a row
    const Layout layout;
    const Index height;
    static constexpr bool kInKeyOrder = false;

    double cost() const {
        return double(entries_.size()) * (10 * double(pairs) + 30) +
               double(entries_.rows) * ((copy_ ? 14 : 50) * double(pairs) + 40) +
               3 * double(layout.size);
    }

    class Tile {
      public:
        Tile(const DenseDesign& design, Index first, Index end, Scratch& scratch)
            : pairs_(design.pairs),
              batches_(design.batches_[first / design.height]),
              rows_(design.copy_ ? design.copy_ + first * pairs_
                                 : scratch.rows.reserve<Pair>((end - first) * pairs_)) {
            if (!design.copy_) design.read(first, end, rows_, scratch);
            // Each step of the two products asks for its share of the next tile.
            const Index bytes = design.copy_ ? (end - first) * design.row_bytes() : 0;
            ahead_ = {std::uintptr_t(rows_) + bytes,
                      std::uintptr_t(ceil_div(bytes, 4 * Index(batches_.size()) * pairs_ + 1))};
        }

        void forward(const T* weights, T* z) {
            Prefetch ahead = ahead_;
            for (const Batch& batch : batches_) {
                const T* w = weights + batch.score * 2 * L * pairs_;
                const Pair* row[kFew];
                Vec<T> sum[kFew][2] = {};
                UNROLLED_FOR (int c = 0; c < kFew; ++c) row[c] = rows_ + batch.row[c] * pairs_;
                for (Index p = 0; p < pairs_; ++p, w += 2 * L, ahead.advance())
                    UNROLLED_FOR (int c = 0; c < kFew; ++c) {
                        sum[c][0] += row[c][p].first() * load(w);
                        sum[c][1] += row[c][p].second() * load(w + L);
                    }
                UNROLLED_FOR (int c = 0; c < kFew; ++c)
                    z[batch.entry[c]] = sum_lanes<T>(sum[c][0] + sum[c][1]);
            }
            ahead_ = ahead;
        }

        template <bool Squared>
        void backward(const T* r, T* sums) const {
            const Index pairs = pairs_;  // a copy, which the stores below cannot alias
            Prefetch ahead = ahead_;
            for (const Batch& batch : batches_) {
                T *sum = sums + batch.score * 2 * L * pairs, factor[kFew];
                const Pair* row[kFew];
                UNROLLED_FOR (int c = 0; c < kFew; ++c) {
                    row[c] = rows_ + batch.row[c] * pairs;
                    factor[c] = c < batch.size ? r[batch.entry[c]] : 0;
                }
                for (Index p = 0; p < pairs; ++p, sum += 2 * L, ahead.advance()) {
                    Vec<T> one = load(sum), other = load(sum + L);
                    UNROLLED_FOR (int c = 0; c < kFew; ++c) {
                        const Vec<T> a = row[c][p].first(), b = row[c][p].second();
                        one += factor[c] * (Squared ? a * a : a);
                        other += factor[c] * (Squared ? b * b : b);
                    }
                    store(sum, one), store(sum + L, other);
                }
            }
        }

      private:
        const Index pairs_;
        const std::vector<Batch>& batches_;
        Pair* const rows_;
        Prefetch ahead_;
    };

  private:
    static constexpr Index kTileBytes = 128 << 10;  // it and the next stay in the second cache
    static constexpr Index kSmallCopy = 16 << 20;
    using Wider = std::common_type_t<X, T>;

    Index row_bytes() const { return pairs * Index(sizeof(Pair)); }

    std::vector<Batch> batches_of(Index first, Index end) const {
        const ByClass sorted(entries_, first, end, layout.support.scores);
        std::vector<Batch> batches;
        batches.reserve(
            std::min(sorted.row.size(), sorted.row.size() / kFew + sorted.start.size()));
        for (std::int32_t k = 0; k < layout.support.scores; ++k)
            for (Index i = sorted.start[k], last = sorted.start[k + 1]; i < last; i += kFew) {
                Batch batch{k, std::int32_t(std::min<Index>(kFew, last - i)), {}, {}};
                UNROLLED_FOR (int c = 0; c < kFew; ++c) {
                    batch.row[c] = sorted.row[std::min(i + c, last - 1)];
                    batch.entry[c] = sorted.entry[std::min(i + c, last - 1)];
                }
                batches.push_back(batch);
            }
        return batches;
    }

    void read(Index begin, Index end, Pair* out, Scratch& scratch) const {
        T* __restrict row = scratch.spare.zeros<T>(2 * L * pairs);
        const Wider* __restrict centre = centre_.data();
        for (Index i = begin; i < end; ++i) {
            const X* later = x_.values + entries_.row[std::min(i + 1, end - 1)] * x_.row_stride;
            for (Index l = 0; l < x_.features && x_.column_stride == 1; l += 64 / sizeof(X))
                __builtin_prefetch(later + l, 0, 2);
            x_.for_row(entries_.row[i], 0, x_.features,
                       [&](Index l, X value) { row[l] = T(value - centre[l]); });
            for (Index l = 0; l < 2 * L * pairs; l += 2 * L)
                *out++ = {load(row + l), load(row + l + L)};
        }
    }

    const Dense<X> x_;
    const Entries entries_;
    const std::vector<Wider> centre_;
    std::vector<std::vector<Batch>> batches_;  // by tile
    Pair* copy_ = nullptr;
};
