// Each row's logsumexp, which is all that one class needs to know of the others.
#pragma once

#include <cmath>
#include <vector>

#include "core/threads.hpp"

// Rows are handled a vector at a time, and padded with rows that have no mass.
using Lanes = Vec<float>;
constexpr int kBlock = kLanes<float>;

constexpr float kMostExponent = 60;  // far beyond any step worth taking, and far below overflow

ALWAYS_INLINE Lanes bounded_exp(Lanes x) {
    return vector_exp<float>(smaller(x, splat(kMostExponent)));
}

// Of the rows' sums of exponentials, as shares of those sums. Its terms are rounded to one grid, so
// that they add up exactly, whichever thread finds them.
struct Change {
    std::vector<double> rows;
    double factor = 0;  // of the rows' `background`

    static double on_grid(double term) { return (term + 0x1.8p16) - 0x1.8p16; }
};

// In a row that meets none of a class's weights, the probability is the row's `background` times
// the class's `factor`.
struct Normalisers {
    Normalisers(const double* masses, const double* logs, Index rows, double top)
        : mass(masses, masses + rows), log(logs, logs + rows), top_(top) {
        for (Index j = 0; j < rows; ++j) total_mass += masses[j];
        for (auto* each : {&mass, &log, &background}) each->resize(round_up(rows, kBlock));
        refresh();
    }

    std::vector<float> mass, log, background;
    double total_mass = 0, background_mass = 0;

    Index size() const { return Index(mass.size()); }
    double factor(double intercept) const { return std::exp(intercept - top_); }

    // Leaves the changes zero.
    void apply(const std::vector<Change*>& changes) {
        double factor = 0;
        for (Change* change : changes) factor += std::exchange(change->factor, 0);
        const auto apply_to_block = [&](Index j) {
            double sum[kBlock] = {};
            for (Change* change : changes)
                for (int i = 0; i < kBlock; ++i) sum[i] += std::exchange(change->rows[j + i], 0);
            Lanes share;
            for (int i = 0; i < kBlock; ++i) share[i] = float(sum[i] + factor * background[j + i]);
            store(&log[j], load(&log[j]) + log_of_rise(share));
        };
        const int threads = int(changes.size());
        parallel_ranges(threads_for(double(size() * threads), threads), size() / kBlock,
                        [&](Index begin, Index end, int) {
                            for (Index b = begin; b < end; ++b) apply_to_block(b * kBlock);
                        });
        refresh();
    }

    // Of a sum that changes by this share of itself.
    static ALWAYS_INLINE Lanes log_of_rise(Lanes share) {
        return vector_log1p<float>(larger(share, splat(kLeastShare - 1)));
    }

    static constexpr float kLeastShare = 1e-6f;  // that float32 can tell of a row's sum

  private:
    void refresh() {
        background_mass = 0;
        for (Index j = 0; j < size(); j += kBlock) {
            store(&background[j], bounded_exp(float(top_) - load(&log[j])));
            background_mass += sum_lanes<float>(load(&background[j]) * load(&mass[j]));
        }
    }

    const double top_;  // of the intercepts
};
