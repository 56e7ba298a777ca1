// The upper triangle of sum(weight [x 1]' [x 1]) over sampled rows and chosen features.
#pragma once

#include "core/cholesky.hpp"
#include "core/memory.hpp"
#include "core/threads.hpp"
#include "curvature/hessian.hpp"

struct GramTask {
    const std::vector<SampledRow>& rows;
    const std::int32_t* features;  // increasing
    Index size;
    const double* centre;  // per feature; any shift serves, and this one saves dense digits
};

// pack(row, root, out) writes root times the row's chosen features to `out`.
template <class T, class Pack>
void add_packed_gram(const GramTask& task, Strided<T> gram, Scratch& scratch, Pack pack) {
    const Index size = task.size, stride = gram.row_stride, count = Index(task.rows.size());
    constexpr Index batch = 96;
    const Index apart = stride | kPanel;  // an odd number of cache lines spreads rows over the sets
    const Strided<T> packed{scratch.scores.zeros<T>(batch * apart), apart};
    for (Index first = 0; first < count && !Pool::cancelled(); first += batch) {
        const Index depth = std::min(batch, count - first);
        for (Index p = 0; p < depth; ++p) {
            const double root = std::sqrt(task.rows[first + p].weight);
            pack(first + p, root, &packed(p, 0));
            packed(p, size) = T(root);
        }
        add_product<T>(gram, packed.transposed(), packed.read(), size + 1, size + 1, depth, true);
    }
}

template <class T, class X>
void add_gram(const Dense<X>& x, const GramTask& task, Strided<T> gram, Scratch& scratch) {
    const Index size = task.size;
    double* centre = scratch.spare.reserve<double>(size);
    for (Index i = 0; i < size; ++i) centre[i] = task.centre[task.features[i]];
    add_packed_gram(task, gram, scratch, [&](Index p, double root, T* __restrict out) {
        const X* row = x.values + task.rows[p].row * x.row_stride;
        if (p + 2 < Index(task.rows.size()) && x.features < 16 * size)
            for (Index l = 0; l < std::min<Index>(x.features, 256); l += 64 / sizeof(X))
                __builtin_prefetch(
                    x.values + task.rows[p + 2].row * x.row_stride + l * x.column_stride, 0, 2);
        if (size == x.features && x.column_stride == 1)
            for (Index i = 0; i < size; ++i) out[i] = T(root * (row[i] - centre[i]));
        else
            for (Index i = 0; i < size; ++i)
                out[i] = T(root * (row[task.features[i] * x.column_stride] - centre[i]));
    });
}

// Sampled rows lie anywhere, so ask for the head of the next one, and for the place of a later one.
template <class X>
ALWAYS_INLINE void prefetch_rows(const Sparse<X>& x, const std::vector<SampledRow>& rows,
                                 std::size_t p) {
    if (p + 4 >= rows.size()) return;
    __builtin_prefetch(x.start + rows[p + 4].row);
    const Index first = x.start[rows[p + 2].row],
                end = std::min(x.start[rows[p + 2].row + 1], first + 160);
    for (Index i = first; i < end; i += 16) __builtin_prefetch(x.feature + i);
    for (Index i = first; i < end; i += 64 / sizeof(X)) __builtin_prefetch(x.values + i, 0, 2);
}

template <class T, class X>
void add_gram(const Sparse<X>& x, const GramTask& task, Strided<T> gram, Scratch& scratch) {
    const Index size = task.size;
    // Slots count back from the constant's, which the features outside the block share.
    std::int32_t* slot_of = scratch.squares.zeros<std::int32_t>(x.features);
    for (Index i = 0; i < size; ++i) slot_of[task.features[i]] = std::int32_t(i - size);
    std::int32_t* slots = scratch.spare.reserve<std::int32_t>(size + 1);
    T* values = scratch.rows.reserve<T>(size + 1);
    const auto find_nonzeros = [&](std::size_t p) {
        const Index first = x.start[task.rows[p].row], end = x.start[task.rows[p].row + 1];
        Index count = 0;
        for (Index i = first; i < end; ++i) {
            slots[count] = std::int32_t(i - first);
            count += slot_of[x.feature[i]] != 0;
        }
        for (Index a = 0; a < count; ++a) {
            const Index i = first + slots[a];
            slots[a] = std::int32_t(size + slot_of[x.feature[i]]), values[a] = T(x.values[i]);
        }
        slots[count] = std::int32_t(size), values[count] = 1;
        return count + 1;
    };

    // Scattered updates cost far more each than those of a dense product.
    double scattered = 0, dense = 0;
    for (std::size_t p = 0; p < task.rows.size(); p += 32) {
        scattered += std::pow(double(find_nonzeros(p)), 2) * 2 * kLanes<T>;
        dense += double(size) * double(size + 100);
    }
    if (dense < scattered)
        add_packed_gram(task, gram, scratch, [&](Index p, double root, T* out) {
            prefetch_rows(x, task.rows, p);
            std::fill_n(out, size, T(0));
            for (Index i = x.start[task.rows[p].row], end = x.start[task.rows[p].row + 1]; i < end;
                 ++i)
                out[size + slot_of[x.feature[i]]] = T(root * x.values[i]);
        });
    for (std::size_t p = 0;
         dense >= scattered && p < task.rows.size() && !(p % 256 == 255 && Pool::cancelled());
         ++p) {
        prefetch_rows(x, task.rows, p);
        const Index count = find_nonzeros(p);
        for (Index a = 0; a < count; ++a) {
            T* row = &gram(slots[a], 0);
            const T scaled = T(task.rows[p].weight) * values[a];
            for (Index b = a; b < count; ++b) row[slots[b]] += scaled * values[b];
        }
    }
}
