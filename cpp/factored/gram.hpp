// The Hessian's entries between the weights that have no slot and all others.
// With v = sqrt(s) p0 x, an entry is -v_a . v_b, and within a class v_a . (sqrt(s) x_b - v_b).
#pragma once

#include "factored/loss.hpp"

class Gram {
  public:
    Gram(const Loss& loss, const Weights& weights)
        : loss_(loss),
          fresh_(weights, loss.scores, [](auto& w) { return w.slot < 0; }),
          old_(weights, loss.scores, [](auto& w) { return w.slot >= 0; }),
          width_(fresh_.size()),
          height_(width_ + old_.size()) {
        // Each thread has sums of its own, which together are no larger than the columns.
        const double most = std::clamp<double>(loss.rows() / double(height_ + 1), 1, loss.threads);
        const int threads =
            threads_for(loss.rows() * double(height_ * (width_ + 8)) / 4, int(most));
        sums_ = sum_over_ranges(
            threads, loss.tiles, height_ * width_,
            [&](Index begin, Index end, double* sums) { add_tiles(begin, end, {sums, width_}); });
    }

    // Calls body(a, b, entry) with the places of each pair of weights.
    template <class Body>
    void each(Body body) const {
        for (Index a = 0; a < height_; ++a)
            for (Index b = 0; b < std::min(a + 1, width_); ++b)
                body(term(a).place, term(b).place, sums_[a * width_ + b]);
    }

  private:
    static constexpr Index kDepth = 8;                 // tiles in one product
    static constexpr Index kStripe = 4 * kDotColumns;  // and its columns, which stay in cache
    static constexpr Index kStride = kDepth * kTile + kWidth;  // no power of two, for the cache

    // The rows of the sums are the fresh weights and then the old. Its columns are the fresh.
    const ByScore::Term& term(Index a) const {
        return a < width_ ? fresh_.terms[a] : old_.terms[a - width_];
    }

    void add_tiles(Index begin, Index end, Strided<double> sums) const {
        Buffer scratch;
        const Strided<double> v{scratch.reserve<double>((height_ + 2 * kStripe) * kStride),
                                kStride};
        const auto across = v.from(height_, 0), within = across.from(kStripe, 0);
        for (Index top = begin; top < end && !Pool::cancelled(); top += kDepth) {
            const Index depth = std::min(kDepth, end - top);
            const auto fill = [&](double& first, auto value) {
                for (Index t = 0; t < depth; ++t)
                    UNROLLED_FOR (int i = 0; i < kVectors; ++i)
                        store<double>(&first + t * kTile + i * kWidth, value(top + t, i));
            };
            const auto rooted = [&](const ByScore::Term& x, Index t, int i) {
                return loss_.root_mass().tile(t)[0][i] * x.column[t][i];
            };
            const auto anchored = [&](const ByScore::Term& x, Index t, int i) {
                return loss_.anchored().tile(t)[loss_.first + x.score][i];
            };
            for (Index a = 0; a < height_; ++a)
                fill(v(a, 0), [&, x = term(a)](Index t, int i) {
                    return rooted(x, t, i) * anchored(x, t, i);
                });
            for (Index left = 0, count; left < width_; left += count) {
                const Index k = term(left).score, next = fresh_.start[k + 1];
                count = std::min(kStripe, next - left);
                for (Index b = 0; b < count; ++b) {
                    const auto x = term(left + b);
                    fill(across(b, 0),
                         [&](Index t, int i) { return -rooted(x, t, i) * anchored(x, t, i); });
                    fill(within(b, 0),
                         [&](Index t, int i) { return rooted(x, t, i) * (1 - anchored(x, t, i)); });
                }
                const auto add_rows = [&](Index from, Index to, Strided<double> with) {
                    Prefetch none;
                    add_dots(sums.from(from, left), v.from(from, 0).read(), with.read(), to - from,
                             count, depth * kTile, none);
                };
                add_rows(left, next, within);
                add_rows(next, width_ + old_.start[k], across);
                add_rows(width_ + old_.start[k], width_ + old_.start[k + 1], within);
                add_rows(width_ + old_.start[k + 1], height_, across);
            }
        }
    }

    const Loss& loss_;
    const ByScore fresh_, old_;
    const Index width_, height_;
    std::vector<double> sums_;
};
