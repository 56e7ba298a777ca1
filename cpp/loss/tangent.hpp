// What a pass is told of the point of linearisation, and what it leaves behind.
#pragma once

#include <tuple>
#include <vector>

#include "core/simd.hpp"

// Entries (row, class) of the curvature, by rows. A row's Hessian is diag(c) - c c' / sum(c) over
// its entries, the likeliest class first. With c = weight the sum over rows is unbiased; c = count
// gives the expected counts as they are. The reference class of a single score is -1.
struct Sample {
    // Its probability, and that over its chance once the row is drawn.
    struct Entry {
        std::int32_t score;
        double p, boosted;
    };

    std::vector<Index> row, start{0};
    std::vector<std::int32_t> score;
    std::vector<double> weight, count;

    // Keeps the memory: fresh pages cost more than the drawing.
    void clear() { row.clear(), start.resize(1), score.clear(), weight.clear(), count.clear(); }

    // Empties `others`. The row's chance was 1 / boost.
    void add(Index j, double mass, double boost, const Entry& top, std::vector<Entry>& others) {
        if (others.empty()) return;
        double total = top.boosted;
        for (const Entry& entry : others) total += entry.boosted;
        const auto append = [&](const Entry& entry) {
            score.push_back(entry.score);
            weight.push_back(mass * boost * total * entry.boosted);
            count.push_back(mass * entry.p);
        };
        append(top);
        for (const Entry& entry : others) append(entry);
        row.push_back(j);
        start.push_back(Index(score.size()));
        others.clear();
    }
};

// The log probabilities at which a tile's rows were last linearised, but for the negligible ones.
template <class T>
struct Lag {
    std::vector<std::uint16_t> lanes;  // for each vector: those of its lanes that are stored
    std::vector<T> values;
};

// Where the loss is linearised. This outlasts a pass, so that it can lag behind the weights.
struct Tangent {
    struct How {
        bool limited;      // whether a probability rises from its last value only as was foreseen
        double unchecked;  // a probability that any may reach at once; at zero, none is remembered
        double noise;      // divides the leverages
        std::uint64_t seed;
        bool wide;       // whether sparse rows go without a lag, as in wide_rows.hpp
        double caution;  // there, how much of its secant a label's curvature gets
    } how{};

    // Of one thread's rows, on cache lines of its own.
    struct alignas(128) Part {
        std::tuple<std::vector<Lag<float>>, std::vector<Lag<double>>> lags;  // by tile
        Sample sample;
        double errors = 0;  // the mass outside each row's likeliest class
        double least = 1;   // of the probabilities in rows with mass

        void restart() { errors = 0, least = 1, sample.clear(); }
    };
    std::vector<Part> parts;

    // The lag is laid out like the pass that left it. Any other pass starts from the softmax.
    template <class T>
    void prepare(int count) {
        const bool alike =
            int(parts.size()) == count && !std::get<std::vector<Lag<T>>>(parts[0].lags).empty();
        if (!alike) parts.assign(count, {});
        how.limited &= alike;
    }
};
