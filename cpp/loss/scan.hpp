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

// The largest and the sum of the absolute values of a column.
struct Extent {
    double largest = 0, sum = 0;
};

template <class X>
std::vector<Extent> extents(const Sparse<X>& columns) {
    std::vector<Extent> all(columns.rows);
    for (Index l = 0; l < columns.rows; ++l)
        for (Index i = columns.start[l]; i < columns.start[l + 1]; ++i) {
            all[l].largest = std::max<double>(all[l].largest, std::abs(columns.values[i]));
            all[l].sum += std::abs(columns.values[i]);
        }
    return all;
}

// Scans as many classes at a time as fill one cache line.
template <class T, class X>
class Scanner {
  public:
    static constexpr Index kWidth = 64 / sizeof(T);

    Scanner(const Sparse<X>& rows, const Sparse<X>& columns, const std::vector<Extent>& extents,
            const Scan& scan, Scratch& scratch, Findings& found)
        : rows_(rows),
          columns_(columns),
          extents_(extents),
          scan_(scan),
          found_(found),
          residuals_(scratch.scores.reserve<Line>(rows.rows)),
          partial_(scratch.sums.zeros<Line>(rows.features)),
          sizes_(rows.rows) {}

    void scan_classes(Index first) {
        first_ = first, count_ = std::min(kWidth, scan_.y.scores - first);
        std::copy_n(scan_.weights.start + first, count_, next_in_play_);
        find_residuals();
        // Few rows matter to a few classes. The others' share of a column's gradient is bounded,
        // which nearly always shows that the column need not be read.
        const auto [cut, mass] = sum_large_rows();
        for (Index l = 0; l < rows_.features; ++l) {
            if (l % 4096 == 0 && Pool::cancelled()) return;
            const T rest = T(cut * extents_[l].sum), largest = T(extents_[l].largest);
            Line bound;
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) {
                const Vec<T> by_mass = largest * mass.part[v];
                bound.part[v] =
                    absolute(partial_[l].part[v]) + (by_mass < rest ? by_mass : splat(rest));
            }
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

    static Vec<T> absolute(Vec<T> v) { return larger(v, -v); }

    struct Line {
        Vec<T> part[kVectors] = {};

        T& operator[](Index k) { return reinterpret_cast<T*>(part)[k]; }
        void add(T factor, const Line& other) {
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) part[v] += factor * other.part[v];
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

    void find_residuals() {
        const Targets y = scan_.y;
        Line intercepts;
        for (Index k = 0; k < kWidth; ++k)
            intercepts[k] = k < count_ ? T(scan_.intercepts[first_ + k]) : -kInfinity<T>;
        std::fill_n(residuals_, rows_.rows, intercepts);
        add_scores();
        for (Index j = 0; y.offset && j < rows_.rows; ++j)
            for (Index k = 0; k < count_; ++k)
                residuals_[j][k] += T(y.offset[j * y.scores + first_ + k]);
        for (Index j = 0; j < rows_.rows; ++j) {
            Line& r = residuals_[j];
            for (Vec<T>& v : r.part)
                v = T(y.mass[j]) * vector_exp<T>(v - T(scan_.log_normalisers[j]));
            for (Index e = y.start[j]; e < y.start[j + 1]; ++e)
                if (const Index k = y.score_of(e) - first_; k >= 0 && k < count_)
                    r[k] -= T(y.count[e]);
            sizes_[j] = r.largest();
        }
    }

    // X'R over the rows with the largest residuals. Of the rest: their greatest, and their sums.
    std::pair<T, Line> sum_large_rows() {
        std::vector<T> sample;
        for (Index j = 0; j < rows_.rows; j += 1 + rows_.rows / 2000)
            sample.push_back(sizes_[j] < kInfinity<T> ? sizes_[j] : 0);
        const auto cut = sample.end() - 1 - Index(sample.size()) / 50;
        std::nth_element(sample.begin(), cut, sample.end());
        Line mass;
        for (Index j = 0; j < rows_.rows; ++j) {
            const Line r = residuals_[j];
            if (sizes_[j] <= *cut) {
                UNROLLED_FOR (int v = 0; v < kVectors; ++v) mass.part[v] += absolute(r.part[v]);
                continue;
            }
            for (Index i = rows_.start[j], end = rows_.start[j + 1]; i < end; ++i)
                partial_[rows_.feature[i]].add(T(rows_.values[i]), r);
        }
        return {*cut, mass};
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
    const std::vector<Extent>& extents_;
    const Scan& scan_;
    Findings& found_;
    Line *residuals_, *partial_;
    std::vector<T> sizes_;
    std::vector<Candidate> kept_[kWidth];
    Index first_ = 0, count_ = 0, next_in_play_[kWidth] = {};
};

// Takes every `parts`-th group of classes.
template <class T, class X>
void scan_part(const Sparse<X>& rows, const Sparse<X>& columns, const std::vector<Extent>& extents,
               const Scan& scan, Index part, Index parts, Scratch& scratch, Findings& found) {
    Scanner<T, X> scanner(rows, columns, extents, scan, scratch, found);
    for (Index first = part * scanner.kWidth; first < scan.y.scores && !Pool::cancelled();
         first += parts * scanner.kWidth)
        scanner.scan_classes(first);
}
