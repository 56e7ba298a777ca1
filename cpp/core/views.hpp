// Plain views of the caller's arrays. Python checks their contents before they get here.
#pragma once

#include <variant>

#include "core/simd.hpp"

template <class X>
struct Dense {
    const X* values;
    Index rows, features, row_stride, column_stride;

    X operator()(Index j, Index l) const { return values[j * row_stride + l * column_stride]; }

    // Calls body(l, value) for `count` values of row j, counted from the feature `first`.
    template <class Body>
    ALWAYS_INLINE void for_row(Index j, Index first, Index count, Body body) const {
        const X* const row = values + j * row_stride + first * column_stride;
        if (column_stride == 1)  // this loop vectorises
            for (Index l = 0; l < count; ++l) body(l, row[l]);
        else
            for (Index l = 0; l < count; ++l) body(l, row[l * column_stride]);
    }

    Index entries() const { return rows * features; }
    Index length(Index) const { return features; }
    Index first_row_of(int part, int parts) const { return rows * part / parts; }
};

// Compressed rows, with sorted and unique indices.
template <class X>
struct Sparse {
    const X* values;
    const std::int32_t* feature;
    const Index* start;
    Index rows, features;

    X operator()(Index j, Index l) const {
        const std::int32_t *end = feature + start[j + 1],
                           *found = std::lower_bound(feature + start[j], end, l);
        return found < end && *found == l ? values[found - feature] : 0;
    }
    Index entries() const { return start[rows]; }
    Index length(Index j) const { return start[j + 1] - start[j]; }

    // Balances the parts by their nonzeros, counting each row as a few more.
    Index first_row_of(int part, int parts) const {
        const Index wanted = (entries() + 8 * rows) * part / parts;
        const auto before = [&](const Index& at) { return at + 8 * (&at - start) < wanted; };
        return std::partition_point(start, start + rows, before) - start;
    }
};

template <class Matrix>
constexpr bool kIsSparse = false;
template <class X>
constexpr bool kIsSparse<Sparse<X>> = true;

using AnyMatrix = std::variant<Dense<float>, Dense<double>, Sparse<float>, Sparse<double>>;

// Row j was seen count[e] times in class label[e], for e from start[j]; mass[j] is their sum.
struct Targets {
    const Index* start;
    const std::int32_t* label;
    const double *count, *mass;
    const double* offset;  // (rows, scores), or null
    Index scores;
    bool one_per_row;

    // A single score is that of class 1, against a class 0 whose score is zero.
    bool has_reference() const { return scores == 1; }
    Index score_of(Index e) const { return label[e] - has_reference(); }
};

// The weights in play, ordered by feature and then by score. A vector over a support holds
// these, followed by one intercept per score.
struct Support {
    const Index* start;         // null if every weight is in play
    const std::int32_t* score;  // likewise
    Index features, scores;

    bool full() const { return !start; }
    Index begin(Index l) const { return start ? start[l] : l * scores; }
    Index score_at(Index e) const { return start ? score[e] : e % scores; }
    Index weights() const { return begin(features); }
    Index size() const { return weights() + scores; }

    // Calls body(position, score) for the weights of feature l.
    template <class Body>
    ALWAYS_INLINE void for_feature(Index l, Body body) const {
        const Index first = begin(l), count = begin(l + 1) - first;
        if (count == scores)  // this loop vectorises
            for (Index k = 0; k < count; ++k) body(first + k, k);
        else
            for (Index e = first; e < first + count; ++e) body(e, Index(score[e]));
    }
};
