// The full gradient of a problem too large to hold it: a few classes at a time, keeping only each
// class's largest entries outside the support.
#pragma once

#include <cmath>
#include <vector>

#include "core/memory.hpp"
#include "core/threads.hpp"
#include "core/views.hpp"

struct Candidate {
    std::int32_t feature, score;
    double gradient, excess;
};

// The weights in play, by class.
struct ByClass {
    const Index* start;
    const std::int32_t* feature;
    const double* value;
};

struct Scan {
    Targets y;
    ByClass weights;
    const double *intercepts, *log_normalisers;
    const double* threshold;  // per feature: smaller gradients are never candidates
    const Index* quota;       // per class: the most candidates to keep
};

struct Findings {
    std::vector<Candidate> candidates;
    // Per feature: a bound on the entries neither in play nor candidates, and the sum of squares of
    // all entries. Both are exact where the threshold is infinite; the latter only there.
    std::vector<double> largest, squares;
};

// In a row that meets none of a class's weights, the residual is a factor of the row times one of
// the class. That part of the gradient takes one product with X' for all the classes together.
struct Background {
    struct Column {
        double largest = 0, sum = 0;  // of the absolute values
        double product = 0;           // with the rows' factors
    };

    template <class X>
    Background(const Sparse<X>& transposed, const Scan& scan)
        : top(*std::max_element(scan.intercepts, scan.intercepts + scan.y.scores)),
          rows(transposed.features),
          columns(transposed.rows) {
        for (Index j = 0; j < transposed.features; ++j)  // any factors serve, so none need overflow
            rows[j] = scan.y.mass[j] * std::exp(std::min(top - scan.log_normalisers[j], 0.0));
        for (Index l = 0; l < transposed.rows; ++l)
            for (Index i = transposed.start[l]; i < transposed.start[l + 1]; ++i) {
                const double x = transposed.values[i];
                columns[l].largest = std::max(columns[l].largest, std::abs(x));
                columns[l].sum += std::abs(x);
                columns[l].product += x * rows[transposed.feature[i]];
            }
    }

    double top;  // of the intercepts; a class's factor is exp(intercept - top)
    std::vector<double> rows;
    std::vector<Column> columns;
};

// Scans as many classes at a time as fill one cache line.
template <class T, class X>
class Scanner {
  public:
    static constexpr Index kWidth = 64 / sizeof(T);

    Scanner(const Sparse<X>& rows, const Sparse<X>& columns, const Background& background,
            const Scan& scan, Scratch& scratch, Findings& found)
        : rows_(rows),
          columns_(columns),
          background_(background),
          scan_(scan),
          found_(found),
          residuals_(scratch.scores.reserve<Line>(rows.rows)),
          partial_(scratch.sums.zeros<Line>(rows.features)) {}

    void scan_classes(Index first) {
        first_ = first, count_ = std::min(kWidth, scan_.y.scores - first);
        std::copy_n(scan_.weights.start + first, count_, next_in_play_);
        find_scores();
        // Few rows differ much from the background. The others' share of a column's gradient is
        // bounded, which nearly always shows that the column need not be read.
        const T cut = usual_deviation();
        const Line mass = find_residuals(cut);
        for (Index l = 0; l < rows_.features; ++l) {
            if (l % 4096 == 0 && Pool::cancelled()) return;
            const Background::Column& column = background_.columns[l];
            const T rest = T(cut * column.sum), largest = T(column.largest);
            Line bound = partial_[l];
            bound.add(T(column.product), factors_);
            UNROLLED_FOR (int v = 0; v < kVectors; ++v)
                bound.part[v] =
                    absolute(bound.part[v]) + smaller(largest * mass.part[v], splat(rest));
            partial_[l] = {};
            if (const double most = bound.largest();
                most <= scan_.threshold[l] && std::isfinite(scan_.threshold[l]))
                note(l, most);
            else examine(l);
        }
        for (Index k = 0; k < count_; ++k) {
            prune(k);
            found_.candidates.insert(found_.candidates.end(), kept_[k].begin(), kept_[k].end());
            kept_[k].clear();
        }
    }

  private:
    static constexpr int L = kLanes<T>, kVectors = kWidth / L;
    // One row in so many counts as large. More would cost more than the columns that they spare.
    static constexpr Index kRowsPerLarge = 50, kSampledRows = 2000;

    static Vec<T> absolute(Vec<T> v) { return larger(v, -v); }

    struct Line {
        Vec<T> part[kVectors] = {};

        T& operator[](Index k) { return reinterpret_cast<T*>(part)[k]; }
        void add(T factor, const Line& other) {
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) part[v] += factor * other.part[v];
        }
        bool exceeds(T size) const {
            unsigned lanes = 0;
            UNROLLED_FOR (int v = 0; v < kVectors; ++v)
                lanes |= lanes_above<T>(absolute(part[v]), splat(size));
            return lanes;
        }
        T largest() const {
            Vec<T> top{};
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) top = larger(top, absolute(part[v]));
            return max_lanes<T>(top);
        }
    };

    // Gathers each feature's weights in a line first, so that its column is walked only once.
    void add_scores() {
        const ByClass weights = scan_.weights;
        for (Index k = 0; k < count_; ++k)
            for (Index e = weights.start[first_ + k]; e < weights.start[first_ + k + 1]; ++e)
                partial_[weights.feature[e]][k] = T(weights.value[e]);
        for (Index e = weights.start[first_]; e < weights.start[first_ + count_]; ++e) {
            const Index l = weights.feature[e];
            const Line w = std::exchange(partial_[l], {});
            if (w.largest() == 0) continue;
            for (Index i = columns_.start[l], end = columns_.start[l + 1]; i < end; ++i)
                residuals_[columns_.feature[i]].add(T(columns_.values[i]), w);
        }
    }

    void find_scores() {
        const Targets y = scan_.y;
        Line intercepts;
        for (Index k = 0; k < kWidth; ++k) {
            intercepts[k] = k < count_ ? T(scan_.intercepts[first_ + k]) : -kInfinity<T>;
            factors_[k] = T(std::exp(intercepts[k] - background_.top));
        }
        std::fill_n(residuals_, rows_.rows, intercepts);
        add_scores();
        for (Index j = 0; y.offset && j < rows_.rows; ++j)
            for (Index k = 0; k < count_; ++k)
                residuals_[j][k] += T(y.offset[j * y.scores + first_ + k]);
    }

    // The expected counts of a row whose scores are still in place.
    ALWAYS_INLINE Line expected(Index j) const {
        Line line = residuals_[j];
        UNROLLED_FOR (Vec<T>& v : line.part)
            v = T(scan_.y.mass[j]) * vector_exp<T>(v - T(scan_.log_normalisers[j]));
        return line;
    }

    // From the background: few rows exceed it.
    T usual_deviation() const {
        std::vector<T> sample;
        for (Index j = 0; j < rows_.rows; j += 1 + rows_.rows / kSampledRows) {
            Line deviation = expected(j);
            deviation.add(T(-background_.rows[j]), factors_);
            sample.push_back(deviation.largest() < kInfinity<T> ? deviation.largest() : 0);
        }
        const auto cut = sample.end() - 1 - Index(sample.size()) / kRowsPerLarge;
        std::nth_element(sample.begin(), cut, sample.end());
        return *cut;
    }

    // Adds X' times the deviations above `cut` to the partial gradients. Returns the sum of the
    // others' sizes.
    Line find_residuals(T cut) {
        const Targets y = scan_.y;
        Line mass;
        for (Index j = 0; j < rows_.rows; ++j) {
            residuals_[j] = expected(j);
            for (Index e = y.start[j]; e < y.start[j + 1]; ++e)
                if (const auto k = std::size_t(y.score_of(e) - first_); k < std::size_t(count_))
                    residuals_[j][Index(k)] -= T(y.count[e]);
            Line deviation = residuals_[j];
            deviation.add(T(-background_.rows[j]), factors_);
            if (deviation.exceeds(cut))
                for (Index i = rows_.start[j], end = rows_.start[j + 1]; i < end; ++i)
                    partial_[rows_.feature[i]].add(T(rows_.values[i]), deviation);
            else
                UNROLLED_FOR (int v = 0; v < kVectors; ++v)
                    mass.part[v] += absolute(deviation.part[v]);
        }
        return mass;
    }

    void examine(Index l) {
        Line gradient;
        for (Index i = columns_.start[l], end = columns_.start[l + 1],
                   last = columns_.entries() - 1;
             i < end; ++i) {
            __builtin_prefetch(residuals_ + columns_.feature[std::min(i + 16, last)]);
            gradient.add(T(columns_.values[i]), residuals_[columns_.feature[i]]);
        }
        Vec<T> square{};
        for (const Vec<T>& v : gradient.part) square += v * v;
        found_.squares[l] += sum_lanes<T>(square);
        const double threshold = scan_.threshold[l];
        if (gradient.largest() <= threshold) return note(l, gradient.largest());
        for (Index k = 0; k < count_; ++k) {
            const double size = std::abs(gradient[k]);
            if (!(size > threshold)) {
                note(l, size);
            } else if (!in_play(k, l)) {
                kept_[k].push_back(
                    {std::int32_t(l), std::int32_t(first_ + k), gradient[k], size / threshold});
                if (Index(kept_[k].size()) > 2 * scan_.quota[first_ + k]) prune(k);
            }
        }
    }

    void note(Index l, double size) { found_.largest[l] = std::max(found_.largest[l], size); }

    // Features must be asked for in increasing order.
    bool in_play(Index k, Index l) {
        Index& e = next_in_play_[k];
        const Index end = scan_.weights.start[first_ + k + 1];
        while (e < end && scan_.weights.feature[e] < l) ++e;
        return e < end && scan_.weights.feature[e] == l;
    }

    void prune(Index k) {
        std::vector<Candidate>& kept = kept_[k];
        const auto cut = kept.begin() + std::min<Index>(scan_.quota[first_ + k], kept.size());
        std::nth_element(kept.begin(), cut, kept.end(),
                         [](auto& a, auto& b) { return a.excess > b.excess; });
        for (auto c = cut; c != kept.end(); ++c) note(c->feature, std::abs(c->gradient));
        kept.erase(cut, kept.end());
    }

    const Sparse<X> rows_, columns_;
    const Background& background_;
    const Scan& scan_;
    Findings& found_;
    Line *residuals_, *partial_;
    Line factors_;  // the classes', in the background
    std::vector<Candidate> kept_[kWidth];
    Index first_ = 0, count_ = 0, next_in_play_[kWidth] = {};
};

// Takes every `parts`-th group of classes.
template <class T, class X>
void scan_part(const Sparse<X>& rows, const Sparse<X>& columns, const Background& background,
               const Scan& scan, Index part, Index parts, Scratch& scratch, Findings& found) {
    Scanner<T, X> scanner(rows, columns, background, scan, scratch, found);
    for (Index first = part * scanner.kWidth; first < scan.y.scores && !Pool::cancelled();
         first += parts * scanner.kWidth)
        scanner.scan_classes(first);
}
