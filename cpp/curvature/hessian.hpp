// The loss's Hessian on a sample of its entries. Vectors are over a support, for columns from which
// `centre` was taken, and have room for one more SIMD vector, which holds finite values.
#pragma once

#include <memory>
#include <numeric>
#include <vector>

#include "core/gemm.hpp"
#include "core/memory.hpp"
#include "core/threads.hpp"
#include "core/views.hpp"

// A `Sample`, whose `weight` may be either of its kinds.
struct Entries {
    const Index *row, *start;
    const std::int32_t* score;
    const double* weight;
    Index rows;

    Index size() const { return start[rows]; }

    // Of a row, those with weights behind them: all but a reference class.
    std::pair<Index, Index> scored(Index i) const {
        return {start[i] + (score[start[i]] < 0), start[i + 1] - (score[start[i + 1] - 1] < 0)};
    }
};

// The entries of some rows that have scores, sorted by those. They count from the first row's.
struct ByClass {
    std::vector<Index> start;  // by score
    std::vector<std::int32_t> row, entry;

    ByClass(const Entries& entries, Index first, Index end, Index scores) : start(scores + 2) {
        const Index origin = entries.start[first];
        for (Index e = origin; e < entries.start[end]; ++e)
            start[entries.score[e] + 2] += entries.score[e] >= 0;
        std::partial_sum(start.begin(), start.end(), start.begin());
        row.resize(start.back()), entry.resize(start.back());
        for (Index i = first; i < end; ++i)
            for (auto [e, last] = entries.scored(i); e < last; ++e) {
                const Index place = start[entries.score[e] + 1]++;
                row[place] = std::int32_t(i - first), entry[place] = std::int32_t(e - origin);
            }
    }
};

constexpr Index kLeastTiles = 8;  // of a sample for each thread, so that all have a fair share

struct SampledRow {
    Index row;
    double weight;
};

// Calls body(e, h) with the diagonal of row i's Hessian.
template <class Body>
ALWAYS_INLINE void for_own_curvatures(const Entries& entries, Index i, Body body) {
    const Index top = entries.start[i], end = entries.start[i + 1];
    const double* c = entries.weight;
    double others = 0;
    for (Index e = top + 1; e < end; ++e) others += c[e];
    const double inverse = 1 / (c[top] + others);
    body(top, c[top] * inverse * others);
    for (Index e = top + 1; e < end; ++e) body(e, c[e] * inverse * (c[top] + (others - c[e])));
}

template <class T>
class Hessian {
  public:
    Hessian(const Entries& entries, const Support& support) : entries(entries), support(support) {}
    virtual ~Hessian() = default;

    const Entries entries;
    const Support support;

    // out = H v. `rises` gets each entry's score less its row's weighted mean.
    virtual void multiply(const T* v, T* out, double* rises = nullptr) = 0;
    // X'h, or (X * X)'h, where h is the diagonal of each row's Hessian.
    virtual void moments(T* out, bool squares) = 0;
    // Adds the upper triangle of the Gram matrix of these rows and features, and a constant.
    virtual void gram(const std::vector<SampledRow>& rows,
                      const std::vector<std::int32_t>& features, Strided<T> out,
                      Scratch& scratch) const = 0;

    // In processor cycles, roughly: of a product, and of one row of a Gram matrix.
    virtual double cost() const = 0;
    virtual double gram_cost(double width) const = 0;
};

template <class T>
std::unique_ptr<Hessian<T>> hessian_of(const AnyMatrix& x, const Entries& entries,
                                       const Support& support, const double* centre,
                                       Workspace& workspace);
