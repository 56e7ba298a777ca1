// For a support that has few of each feature's weights: a copy of just the values that meet one.
#pragma once

#include <vector>

#include "curvature/hessian.hpp"
#include "loss/layout.hpp"

template <class T, class Value = T>
class ListedDesign {
    struct Term {
        std::uint32_t weight;
        Value value;
    };

    // A tile's entries in the order of their classes, each with the end of its terms.
    struct alignas(128) Piece {
        std::vector<std::int32_t> entry;
        std::vector<Index> end;
        std::vector<Term> terms;
    };

    struct Member {
        std::int32_t feature;
        std::uint32_t weight;
    };

  public:
    template <class Matrix>
    ListedDesign(const Matrix& x, const Entries& entries, const Support& support,
                 const double* centre, Workspace& workspace)
        : layout{support, true, 0, 0, support.weights()},
          height(1 + std::min(std::max(kRows, kPerClass * support.scores * entries.rows /
                                                  (entries.size() + 1)),
                              entries.rows / (kLeastTiles * workspace.threads))),
          entries_(entries),
          members_(support.scores),
          pieces_(ceil_div(entries.rows, height)) {
        for (Index l = 0; l < support.features; ++l)
            support.for_feature(l, [&](Index e, Index k) {
                members_[k].push_back({std::int32_t(l), std::uint32_t(e)});
            });
        parallel_tasks(workspace.threads, Index(pieces_.size()), [&](Index number, int worker) {
            pieces_[number] = piece_of(x, centre, number * height, workspace.scratch[worker]);
        });
        members_ = {};
    }

    const Layout layout;
    const Index height;
    static constexpr bool kInKeyOrder = true;

    double cost() const {
        double terms = 0;
        for (const Piece& piece : pieces_) terms += double(piece.terms.size());
        return 6 * terms + 70 * double(entries_.size());
    }

    class Tile {
      public:
        Tile(const ListedDesign& design, Index first, Index, Scratch&)
            : piece_(design.pieces_[first / design.height]) {}

        void forward(const T* weights, T* z) const {
            const Term *const terms = piece_.terms.data(), *term = terms;
            for (std::size_t i = 0; i < piece_.end.size(); ++i) {
                T sum[kUnroll] = {};
                for (const Term* last = terms + piece_.end[i]; term < last; term += kUnroll) {
                    __builtin_prefetch(term + kAhead);
                    UNROLLED_FOR (int u = 0; u < kUnroll; ++u)
                        sum[u] += term[u].value * weights[term[u].weight];
                }
                z[piece_.entry[i]] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
            }
        }

        template <bool Squared>
        void backward(const T* r, T* sums) const {
            const Term *const terms = piece_.terms.data(), *term = terms;
            for (std::size_t i = 0; i < piece_.end.size(); ++i) {
                const T factor = r[piece_.entry[i]];
                for (const Term* last = terms + piece_.end[i]; term < last; term += kUnroll)
                    UNROLLED_FOR (int u = 0; u < kUnroll; ++u)
                        sums[term[u].weight] +=
                            factor * term[u].value * (Squared ? term[u].value : 1);
            }
        }

      private:
        const Piece& piece_;
    };

  private:
    static constexpr Index kRows = 128;     // whose terms stay in cache between the two products
    static constexpr Index kPerClass = 16;  // entries in a tile, which repay marking its features
    static constexpr Index kUnroll = 4, kAhead = 256;

    template <class Matrix>
    Piece piece_of(const Matrix& x, const double* centre, Index first, Scratch& scratch) const {
        const ByClass sorted(entries_, first, std::min(first + height, entries_.rows),
                             layout.support.scores);
        Index most = 0;
        for (Index k = 0; k < layout.support.scores; ++k)
            for (Index i = sorted.start[k]; i < sorted.start[k + 1]; ++i)
                most += kUnroll + std::min(Index(members_[k].size()),
                                           x.length(entries_.row[first + sorted.row[i]]));
        Term *const terms = scratch.rows.reserve<Term>(most), *term = terms;
        // For the present class: 1 + the weight of each feature that has one.
        auto* mark = scratch.squares.zeros<std::uint32_t>(kIsSparse<Matrix> * x.features);
        Piece piece{sorted.entry, std::vector<Index>(sorted.entry.size()), {}};
        for (Index k = 0; k < layout.support.scores; ++k) {
            if (sorted.start[k] == sorted.start[k + 1]) continue;
            if constexpr (kIsSparse<Matrix>)
                for (const auto [l, e] : members_[k]) mark[l] = 1 + e;
            for (Index i = sorted.start[k]; i < sorted.start[k + 1]; ++i) {
                const Index j = entries_.row[first + sorted.row[i]];
                if constexpr (kIsSparse<Matrix>)
                    for (Index at = x.start[j], end = x.start[j + 1]; at < end; ++at) {
                        const std::uint32_t marked = mark[x.feature[at]];
                        *term = {marked - 1, Value(x.values[at])};
                        term += marked != 0;
                    }
                else
                    for (const auto [l, e] : members_[k]) *term++ = {e, Value(x(j, l) - centre[l])};
                // Padding adds zeros, to different weights so that none waits for the last.
                for (Index u = 0; u < kUnroll; ++u)
                    term[u] = {std::uint32_t(std::min(u, layout.size)), 0};
                term = terms + (piece.end[i] = round_up(term - terms, kUnroll));
            }
            if constexpr (kIsSparse<Matrix>)
                for (const auto [l, e] : members_[k]) mark[l] = 0;
        }
        piece.terms.assign(terms, term);
        return piece;
    }

    const Entries entries_;
    std::vector<std::vector<Member>> members_;  // by class
    std::vector<Piece> pieces_;
};
