// Where a pass keeps the weights of a support, or its sums over them.
#pragma once

#include "core/views.hpp"

struct Layout {
    Support support;
    bool listed;  // only those in play, in their order; else a table of all
    Index feature_stride, score_stride;
    Index size;  // in whole vectors; the intercepts follow

    template <class T>
    static Layout list(const Support& support) {
        return {support, true, 0, 0, round_up(support.weights(), kLanes<T>)};
    }

    // Calls body(e, position) for the weights of feature l, where e is the place in the support.
    template <class Body>
    ALWAYS_INLINE void for_feature(Index l, Body body) const {
        const Index first = l * feature_stride, stride = score_stride;
        if (listed) support.for_feature(l, [&](Index e, Index) { body(e, e); });
        else support.for_feature(l, [&](Index e, Index k) { body(e, first + k * stride); });
    }
};
