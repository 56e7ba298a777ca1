// Dense blocks of a sampled Hessian: one for each class, or one for everything.
#pragma once

#include <numeric>

#include "core/cholesky.hpp"
#include "curvature/hessian.hpp"

template <class T>
struct Square {
    Buffer buffer;
    Index stride = 0;

    Strided<T> zeros(Index size) {
        stride = round_up(size + 1, kPanel);
        return {buffer.zeros<T>((size + 1) * stride), stride};
    }
    Strided<T> view() const { return {buffer.data<T>(), stride}; }
};

template <class T>
struct Block {
    std::vector<Index> members;          // coordinates
    std::vector<std::int32_t> features;  // of the members that are weights, in a class's block
    Square<T> matrix;                    // both triangles
    // The Cholesky factor of the members at `face`, scaled by `unit` to a unit diagonal.
    std::vector<Index> face;
    std::vector<double> unit;
    Square<T> factor;

    Index size() const { return Index(members.size()); }
};

template <class T>
void mirror(Strided<T> a, Index size) {
    for (Index first = 0; first < size; first += kPanel)
        for (Index i = first; i < size; ++i)
            for (Index j = first; j < std::min(i, first + kPanel); ++j) a(i, j) = a(j, i);
}

// The sampled rows in which each class has an entry, with the entry's own curvature.
inline std::vector<std::vector<SampledRow>> rows_by_class(const Entries& entries, Index scores) {
    std::vector<std::vector<SampledRow>> rows(scores);
    for (Index i = 0; i < entries.rows; ++i)
        for_own_curvatures(entries, i, [&](Index e, double own) {
            if (entries.score[e] >= 0) rows[entries.score[e]].push_back({entries.row[i], own});
        });
    return rows;
}

// A class's own curvature, with its intercept eliminated if there is one.
template <class T>
void fill_class_block(Block<T>& block, const Hessian<T>& hessian,
                      const std::vector<SampledRow>& rows, bool intercept, Scratch& scratch) {
    const Index size = block.size();
    const Strided<T> gram = block.matrix.zeros(size);
    hessian.gram(rows, block.features, gram, scratch);
    std::vector<T> sums(size);
    const double total = gram(size, size);
    for (Index i = 0; i < size; ++i) sums[i] = std::exchange(gram(i, size), 0);
    for (Index i = 0; i < size; ++i) {
        const T rounding = 8 * std::numeric_limits<T>::epsilon() * gram(i, i);
        if (intercept && total > 0) axpy(&gram(i, i), T(-sums[i] / total), &sums[i], size - i);
        gram(i, i) = std::max(gram(i, i), T(0)) + rounding;
    }
}

// The upper triangle of the whole Hessian, over the members of `classes` and their intercepts.
// Two classes are coupled by the Gram matrix of the rows that have both.
template <class T>
Block<T> whole_block(const std::vector<Block<T>>& classes, const Hessian<T>& hessian,
                     bool intercept, Workspace& workspace, int threads) {
    const Entries& entries = hessian.entries;
    const Index m = Index(classes.size());
    Block<T> whole;
    std::vector<Index> first{0};
    for (Index k = 0; k < m; ++k) {
        whole.members.insert(whole.members.end(), classes[k].members.begin(),
                             classes[k].members.end());
        if (intercept) whole.members.push_back(hessian.support.weights() + k);
        first.push_back(whole.size());
    }
    const Strided<T> out = whole.matrix.zeros(whole.size());
    const auto own_rows = rows_by_class(entries, m);
    std::vector<std::vector<std::pair<Index, double>>> shares(m);  // (sampled row, c / sum(c))
    for (Index i = 0; i < entries.rows; ++i) {
        const double* c = entries.weight;
        const double total = std::accumulate(c + entries.start[i], c + entries.start[i + 1], 0.0);
        for (Index e = entries.start[i]; e < entries.start[i + 1]; ++e)
            shares[entries.score[e]].emplace_back(i, c[e] / total);
    }
    parallel_tasks(threads, m, [&](Index a, int worker) {
        std::vector<std::vector<SampledRow>> rows(m);
        for (const auto& [i, share] : shares[a])
            for (Index e = entries.start[i]; e < entries.start[i + 1]; ++e)
                if (entries.score[e] > a)
                    rows[entries.score[e]].push_back({entries.row[i], share * entries.weight[e]});
        rows[a] = own_rows[a];
        Square<T> square;
        std::vector<std::int32_t> both;
        const auto places = [&](Index k) {
            std::vector<Index> at;
            for (const std::int32_t l : classes[k].features)
                at.push_back(std::lower_bound(both.begin(), both.end(), l) - both.begin());
            if (intercept) at.push_back(Index(both.size()));
            return at;
        };
        for (Index b = a; b < m && !Pool::cancelled(); ++b) {
            if (rows[b].empty()) continue;
            both.clear();
            std::set_union(classes[a].features.begin(), classes[a].features.end(),
                           classes[b].features.begin(), classes[b].features.end(),
                           std::back_inserter(both));
            const Strided<T> gram = square.zeros(Index(both.size()));
            hessian.gram(rows[b], both, gram, workspace.scratch[worker]);
            const std::vector<Index> down = places(a), across = places(b);
            for (std::size_t i = 0; i < down.size(); ++i)
                for (std::size_t j = 0; j < across.size(); ++j)
                    out(first[a] + Index(i), first[b] + Index(j)) =
                        (a == b ? 1 : -1) *
                        gram(std::min(down[i], across[j]), std::max(down[i], across[j]));
        }
    });
    return whole;
}
