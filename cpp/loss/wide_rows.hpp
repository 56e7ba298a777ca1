// Linearises sparse rows with hundreds of scores or more, nearly all of them negligible. Nothing
// lags here, so a row takes only a few light sweeps beyond its softmax.
#pragma once

#include "core/random.hpp"
#include "loss/softmax.hpp"
#include "loss/tangent.hpp"

template <class T>
class WideLineariser {
  public:
    WideLineariser(const Targets& y, const Tangent::How& how, Tangent::Part& part, int number)
        : y_(y),
          how_(how),
          part_(part),
          softmax_(y),
          padded_(round_up(y.scores, L)),
          random_(how.seed * 1024 + std::uint64_t(number)) {
        part.restart();
    }

    // Replaces scores by residuals, and returns the tile's loss. An entry is sampled with a chance
    // of its expected count times its leverage; without `leverages`, all are. Each leverage is
    // replaced by the entry's own curvature, less what the sample has of it.
    NEVER_INLINE double operator()(const Tile<T> tile, T* leverages) {
        const double loss = softmax_.to_residuals(tile);
        for (Index j = 0; j < tile.rows; ++j) {
            T *const z = &tile.z(j, 0), *const leverage =
                                            leverages ? leverages + j * padded_ : nullptr;
            row_ = tile.first + j, mass_ = y_.mass[row_];
            if (mass_ > 0) {
                to_counts(j, z);
                draw(z, leverage);
                for (const Label& label : labels_) z[label.score] = label.residual;
                part_.errors += softmax_.errors(j);
            } else if (leverage) {
                std::fill_n(leverage, padded_, T(0));
            }
        }
        return loss;
    }

  private:
    static constexpr int L = kLanes<T>;

    struct Label {
        Index score;
        T residual, expected;
    };

    // Leaves the expected counts in z, except that the labels get some of their own curvature.
    void to_counts(Index j, T* z) {
        labels_.clear();
        for (Index e = y_.start[row_]; e < y_.start[row_ + 1]; ++e) {
            const Index k = y_.label[e];
            const double log_expected = std::log(mass_) + softmax_.log_probability(j, e);
            const double expected = std::exp(log_expected);
            const double curvature = label_curvature(log_expected, y_.count[e]);
            labels_.push_back({k, z[k], T(expected)});
            z[k] = T(expected + how_.caution * (curvature - expected));
        }
    }

    Sample::Entry entry(Index k, T count, T chance) const {
        T expected = count;
        for (const Label& label : labels_) expected = label.score == k ? label.expected : expected;
        return {std::int32_t(k), expected / mass_, count / mass_ / chance};
    }

    // The place of the greatest count. Notes the least.
    Index likeliest(const T* counts) {
        const Index last = padded_ - L;
        Vec<T> most = load(counts + last);
        Vec<T> least = iota<T>() < T(y_.scores - last) ? most : splat(kInfinity<T>);
        for (Index k = 0; k < last; k += L)
            most = larger(load(counts + k), most), least = smaller(load(counts + k), least);
        part_.least = std::min(part_.least, -max_lanes<T>(-least) / mass_);
        const Vec<T> below = splat(std::nextafter(max_lanes<T>(most), T(-1)));
        for (Index k = 0; k < padded_; k += L)
            if (const unsigned lanes = lanes_above<T>(load(counts + k), below))
                return k + __builtin_ctz(lanes);
        return 0;  // they are NaN
    }

    // The row is drawn first, and then its classes, none of which may outweigh the likeliest.
    void draw(T* counts, T* leverage) {
        const Index best = likeliest(counts), padded = padded_;
        const T top = std::exchange(counts[best], T(0));
        if (leverage) draw_some(counts, leverage, best, top);
        for (Index k = 0; !leverage && k < padded; ++k)
            if (counts[k] > 0) others_.push_back(entry(k, counts[k], 1));
        counts[best] = top;
        part_.sample.add(row_, mass_, boost_, entry(best, top, 1), others_);
    }

    void draw_some(const T* counts, T* leverage, Index best, T top) {
        const Index padded = padded_;
        const T likely = T(top / mass_), of_best = leverage[best] * likely;
        Vec<T> most{}, sum{};
        for (Index k = 0; k < padded; k += L)
            most = larger(load(counts + k) * load(leverage + k), most), sum += load(counts + k);
        const T others = sum_lanes<T>(sum), noise = T(how_.noise);
        const T of_row = std::min(std::max(max_lanes<T>(most), others * of_best) / noise, T(1));
        boost_ = of_row > random_.uniform()[0] ? 1 / of_row : 0;

        const T per_noise = boost_ / noise;
        const Vec<T> one = splat(T(1));
        const Vec<T> floor = splat(boost_ > 0 ? std::max(of_best * per_noise, 1 / top) : 0);
        // A lane's next entry is drawn when its chance of having drawn none falls below `bar`.
        Vec<T> none = one, bar = random_.uniform();
        for (Index k = 0; k < padded; k += L) {
            const Vec<T> count = load(counts + k);
            const Vec<T> chance =
                smaller(one, count * larger(load(leverage + k) * per_noise, floor));
            store(leverage + k, count);
            none -= none * chance;
            unsigned lanes = lanes_above<T>(bar, none);
            if (!lanes) continue;
            for (; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                others_.push_back(entry(k + lane, counts[k + lane], chance[lane]));
                leverage[k + lane] *= 1 - boost_ / chance[lane];
            }
            const auto is_drawn = bar > none;
            none = is_drawn ? one : none, bar = is_drawn ? random_.uniform() : bar;
        }
        leverage[best] = likely * others * (1 - boost_);
    }

    const Targets y_;
    const Tangent::How how_;
    Tangent::Part& part_;
    Softmax<T> softmax_;
    const Index padded_;
    Random<T> random_;
    // Of the present row.
    Index row_ = 0;
    double mass_ = 0;
    T boost_ = 1;  // one over its chance, or zero if it is not drawn
    std::vector<Label> labels_;
    std::vector<Sample::Entry> others_;
};
