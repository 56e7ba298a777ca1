// Where a pass keeps the weights of a support, or its sums over them.
#pragma once

#include <vector>

#include "core/threads.hpp"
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

// The intercepts are padded to whole vectors with `filler`.
template <class T, class From>
void lay_out(const Layout& layout, const From* weights, T* out, T filler, int threads) {
    const Support& support = layout.support;
    const int parts = threads_for(4.0 * double(layout.size), threads);
    parallel_ranges(parts, layout.size,
                    [&](Index begin, Index end, int) { std::fill(out + begin, out + end, T(0)); });
    parallel_ranges(parts, support.features, [=](Index begin, Index end, int) {
        for (Index l = begin; l < end; ++l)
            layout.for_feature(l, [&](Index e, Index at) { out[at] = T(weights[e]); });
    });
    T* padding = std::copy_n(weights + support.weights(), support.scores, out + layout.size);
    std::fill(padding, out + layout.size + round_up(support.scores, kLanes<T>), filler);
}

// Adds up the parts' sums as a vector over the layout's support.
template <class T, class To>
void collect(const Layout& layout, const std::vector<T*>& sums, To* out, int threads) {
    const Support& support = layout.support;
    parallel_ranges(threads_for(4.0 * double(layout.size), threads), support.features,
                    [&](Index begin, Index end, int) {
                        for (Index l = begin; l < end; ++l) {
                            const T* own = sums[0];
                            layout.for_feature(l, [&](Index e, Index at) { out[e] = own[at]; });
                            for (std::size_t part = 1; part < sums.size(); ++part) {
                                own = sums[part];
                                layout.for_feature(l,
                                                   [&](Index e, Index at) { out[e] += own[at]; });
                            }
                        }
                    });
    To* last = out + support.weights();
    std::fill_n(last, support.scores, To(0));
    for (const T* own : sums) axpy(last, To(1), own + layout.size, support.scores);
}
