// Products of cache-sized matrices, one tile of registers at a time.
#pragma once

#include "core/simd.hpp"

// Pulls the next block of X into cache, spread evenly over the arithmetic on this one.
struct Prefetch {
    std::uintptr_t address = 0, step = 0;

    ALWAYS_INLINE void advance() {
        __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
        __builtin_prefetch(reinterpret_cast<const void*>(address + step), 0, 2);
        address += 2 * step;
    }
};

struct NoPrefetch {
    void advance() {}
};

template <class T>
struct Strided {
    T* values;
    Index row_stride, column_stride = 1;

    T& operator()(Index i, Index j) const { return values[i * row_stride + j * column_stride]; }
    Strided from(Index i, Index j) const { return {&(*this)(i, j), row_stride, column_stride}; }
    Strided<const T> read() const { return {values, row_stride, column_stride}; }
    Strided<const T> transposed() const { return {values, column_stride, row_stride}; }
};

// Whole vectors both ways; the last row stands in for those beyond it.
template <class T>
NEVER_INLINE void transpose_block(Strided<const T> block, Index rows, Index columns,
                                  Strided<T> out) {
    constexpr int L = kLanes<T>;
    for (Index j = 0; j < rows; j += L)
        for (Index l = 0; l < columns; l += L) {
            Vec<T> square[L];
            UNROLLED_FOR (int i = 0; i < L; ++i)
                square[i] = load(block.values + std::min(j + i, rows - 1) * block.row_stride + l);
            transpose<T>(square);
            UNROLLED_FOR (int i = 0; i < L; ++i)
                store(out.values + (l + i) * out.row_stride + j, square[i]);
        }
}

constexpr int kTileRows = 6, kTileVectors = kRegisters / 8;
constexpr int kDotRows = kRegisters == 32 ? 5 : 3, kDotColumns = kRegisters == 32 ? 4 : 3;

template <int Rows, int Vectors, class T, class Ahead>
void add_product_tile(Strided<T> c, Strided<const T> a, Strided<const T> b, Index depth,
                      Ahead& prefetch) {
    Ahead ahead = prefetch;
    Vec<T> sum[Rows][Vectors];
    UNROLLED_FOR (int i = 0; i < Rows; ++i)
        UNROLLED_FOR (int v = 0; v < Vectors; ++v) {
            sum[i][v] = Vec<T>{};
            __builtin_prefetch(c.values + i * c.row_stride + v * kLanes<T>, 0, 2);
        }
    for (Index p = 0; p < depth; ++p) {
        ahead.advance();
        Vec<T> right[Vectors];
        UNROLLED_FOR (int v = 0; v < Vectors; ++v)
            right[v] = load(b.values + p * b.row_stride + v * kLanes<T>);
        UNROLLED_FOR (int i = 0; i < Rows; ++i)
            UNROLLED_FOR (int v = 0; v < Vectors; ++v) sum[i][v] += a(i, p) * right[v];
    }
    UNROLLED_FOR (int i = 0; i < Rows; ++i)
        UNROLLED_FOR (int v = 0; v < Vectors; ++v) {
            T* target = c.values + i * c.row_stride + v * kLanes<T>;
            store(target, load(target) + sum[i][v]);
        }
    prefetch = ahead;
}

// Calls body(begin, size) on nearly equal pieces of at most `most`.
template <class Body>
ALWAYS_INLINE void in_even_pieces(Index total, Index most, Body body) {
    for (Index begin = 0, left = ceil_div(total, most); left > 0; --left) {
        const Index size = ceil_div(total - begin, left);
        body(begin, size);
        begin += size;
    }
}

// C += A B. Rows of B and C are contiguous, and are read and written in whole vectors.
// With `upper`, tiles wholly below the diagonal are skipped.
template <class T, class Ahead = NoPrefetch>
NEVER_INLINE void add_product(Strided<T> c, Strided<const T> a, Strided<const T> b, Index rows,
                              Index columns, Index depth, bool upper = false, Ahead&& ahead = {}) {
    in_even_pieces(ceil_div(columns, kLanes<T>), kTileVectors, [&](Index vector, Index vectors) {
        const Index j = vector * kLanes<T>;
        const Index needed = upper ? std::min(rows, j + vectors * kLanes<T>) : rows;
        in_even_pieces(needed, kTileRows, [&](Index i, Index height) {
            with_constant<kTileRows>(height, [&](auto Rows) {
                with_constant<kTileVectors>(vectors, [&](auto Vectors) {
                    add_product_tile<decltype(Rows)::value, decltype(Vectors)::value>(
                        c.from(i, j), a.from(i, 0), b.from(0, j), depth, ahead);
                });
            });
        });
    });
}

template <int Rows, int Columns, class T>
void add_dots_tile(Strided<T> c, Strided<const T> a, Strided<const T> b, Index depth,
                   Prefetch& prefetch) {
    Prefetch ahead = prefetch;
    Vec<T> sum[Rows][Columns];
    UNROLLED_FOR (int i = 0; i < Rows; ++i)
        UNROLLED_FOR (int j = 0; j < Columns; ++j) sum[i][j] = Vec<T>{};
    for (Index p = 0; p < depth; p += kLanes<T>) {
        ahead.advance();
        Vec<T> right[Columns];
        UNROLLED_FOR (int j = 0; j < Columns; ++j) right[j] = load(b.values + j * b.row_stride + p);
        UNROLLED_FOR (int i = 0; i < Rows; ++i) {
            const Vec<T> left = load(a.values + i * a.row_stride + p);
            UNROLLED_FOR (int j = 0; j < Columns; ++j) sum[i][j] += left * right[j];
        }
    }
    UNROLLED_FOR (int i = 0; i < Rows; ++i)
        UNROLLED_FOR (int j = 0; j < Columns; ++j)
            c.values[i * c.row_stride + j] += sum_lanes<T>(sum[i][j]);
    prefetch = ahead;
}

// C += A B'. Rows of A and B are read in whole vectors: A is padded with zeros, B with finite
// values.
template <class T>
NEVER_INLINE void add_dots(Strided<T> c, Strided<const T> a, Strided<const T> b, Index rows,
                           Index columns, Index depth, Prefetch& ahead) {
    constexpr Index slab = 8192 / sizeof(T);  // of the depth, so that A's part stays in cache
    for (Index p = 0; p < depth; p += slab)
        in_even_pieces(columns, kDotColumns, [&](Index j, Index width) {
            in_even_pieces(rows, kDotRows, [&](Index i, Index height) {
                with_constant<kDotRows>(height, [&](auto Rows) {
                    with_constant<kDotColumns>(width, [&](auto Columns) {
                        add_dots_tile<decltype(Rows)::value, decltype(Columns)::value>(
                            c.from(i, j), a.from(i, p), b.from(j, p), std::min(slab, depth - p),
                            ahead);
                    });
                });
            });
        });
}
