// One pass over the rows: scores, softmax and the product with X', fused tile by tile.
#pragma once

#include "core/threads.hpp"
#include "curvature/sample.hpp"
#include "loss/dense_products.hpp"
#include "loss/sparse_products.hpp"

struct Pass {
    Quantity quantity;
    Support in_play;
    const double* weights;
    Support summed;
    double* sums;                            // X' quantity
    double* squares = nullptr;               // (X * X)' quantity
    double* log_normalisers = nullptr;       // one per row
    std::vector<Sample>* samples = nullptr;  // one per thread
};

template <class T>
void fill_scores(const Tile<T>& tile, const T* intercepts) {
    constexpr int L = kLanes<T>;
    if (tile.across_rows())
        for (Index k = 0; k < tile.scores; ++k)
            for (Index j = 0; j < tile.rows; j += L) store(&tile.z(j, k), splat(intercepts[k]));
    else
        for (Index j = 0; j < tile.rows; ++j)
            for (Index k = 0; k < tile.scores; k += L) store(&tile.z(j, k), load(intercepts + k));
}

template <class T>
void add_score_sums(const Tile<T>& tile, T* sums) {
    constexpr int L = kLanes<T>;
    if (tile.across_rows())
        for (Index k = 0; k < tile.scores; ++k) {
            Vec<T> sum{};
            for (Index j = 0; j < tile.rows; j += L) sum += load(&tile.z(j, k));
            sums[k] += sum_lanes<T>(sum);
        }
    else
        for (Index j = 0; j < tile.rows; ++j)
            for (Index k = 0; k < tile.scores; k += L)
                store(sums + k, load(sums + k) + load(&tile.z(j, k)));
}

// The padding of the intercepts is minus infinity, so that it takes no share of the softmax.
template <class T>
void lay_out(const Layout& layout, const double* weights, T* out, int threads) {
    const Support& support = layout.support;
    const int parts = threads_for(4.0 * double(layout.size), threads);
    parallel_ranges(parts, layout.size,
                    [&](Index begin, Index end, int) { std::fill(out + begin, out + end, T(0)); });
    parallel_ranges(parts, support.features, [=](Index begin, Index end, int) {
        for (Index l = begin; l < end; ++l)
            layout.for_feature(l, [&](Index e, Index at) { out[at] = T(weights[e]); });
    });
    T* padding = std::copy_n(weights + support.weights(), support.scores, out + layout.size);
    std::fill(padding, out + layout.size + round_up(support.scores, kLanes<T>), -kInfinity<T>);
}

// Adds up the parts' sums, which begin at `shift`, as a vector over the layout's support.
template <class T>
void collect(const Layout& layout, const std::vector<T*>& sums, Index shift, double* out,
             int threads) {
    const Support& support = layout.support;
    parallel_ranges(threads_for(4.0 * double(layout.size), threads), support.features,
                    [&](Index begin, Index end, int) {
                        for (Index l = begin; l < end; ++l) {
                            const T* own = sums[0] + shift;
                            layout.for_feature(l, [&](Index e, Index at) { out[e] = own[at]; });
                            for (std::size_t part = 1; part < sums.size(); ++part) {
                                own = sums[part] + shift;
                                layout.for_feature(l,
                                                   [&](Index e, Index at) { out[e] += own[at]; });
                            }
                        }
                    });
    double* last = out + support.weights();
    std::fill_n(last, support.scores, 0.0);
    for (const T* own : sums) axpy(last, 1.0, own + shift + layout.size, support.scores);
}

// Returns the loss, if the quantity is the residual.
template <class Products, class Matrix>
double run_pass(const Matrix& x, const Targets& targets, const Pass& pass, Workspace& workspace) {
    using T = typename Products::Real;
    const Products shape(x, pass.in_play, pass.summed, workspace.scratch[0]);
    const Index padded_scores = round_up(targets.scores, kLanes<T>);
    const Index size = shape.sums().size + padded_scores;
    // Each part has sums of its own, which must not cost more than its share of the pass.
    const int parts = std::min(threads_for(shape.work(), workspace.threads),
                               int(std::min(1 + shape.work() / double(2 * size), 1e6)));

    const bool needs_scores = pass.quantity != Quantity::count;
    const Index intercepts = needs_scores ? shape.weights().size : 0;
    T* weights = workspace.weights.reserve<T>(intercepts + padded_scores);
    if (needs_scores) lay_out(shape.weights(), pass.weights, weights, workspace.threads);
    else std::fill_n(weights, padded_scores, T(0));

    std::vector<double> losses(parts);
    std::vector<T*> sums(parts);
    parallel_tasks(parts, parts, [&](Index part, int) {
        Scratch& scratch = workspace.scratch[part];
        Products products(x, pass.in_play, pass.summed, scratch);
        Softmax<T> softmax(targets);
        T* own = sums[part] = scratch.sums.zeros<T>(pass.squares ? 2 * size : size);
        const Index end = x.first_row_of(int(part) + 1, parts);
        double loss = 0;
        for (Index first = x.first_row_of(int(part), parts); first < end && !Pool::cancelled();) {
            const Tile<T> tile = products.open(first, end);
            fill_scores(tile, weights + intercepts);
            if (needs_scores) products.forward(tile, weights);
            switch (pass.quantity) {
                case Quantity::residual:
                    loss += softmax.to_residuals(tile);
                    break;
                case Quantity::curvature:
                    softmax.to_curvatures(tile);
                    break;
                case Quantity::count:
                    softmax.to_counts(tile);
                    break;
            }
            for (Index j = 0; pass.log_normalisers && j < tile.rows; ++j)
                pass.log_normalisers[first + j] = softmax.log_normaliser(j);
            if (pass.samples) (*pass.samples)[part].offer(tile);
            products.backward(tile, own, pass.squares ? own + size : nullptr);
            add_score_sums(tile, own + shape.sums().size);
            first += tile.rows;
        }
        losses[part] = loss;
    });

    collect(shape.sums(), sums, 0, pass.sums, workspace.threads);
    if (pass.squares) collect(shape.sums(), sums, size, pass.squares, workspace.threads);
    double loss = 0;
    for (double part : losses) loss += part;
    return loss;
}

template <class T, class X>
double run_pass_in(const Dense<X>& x, const Targets& y, const Pass& pass, Workspace& workspace) {
    // Narrowing a tile pays only if arithmetic is the limit, and the copy stays in cache.
    const bool pays = x.features <= 64 || (y.scores > 12 && x.features <= 2048);
    if (sizeof(T) < sizeof(X) && !pays) return run_pass<DenseProducts<X, X>>(x, y, pass, workspace);
    return run_pass<DenseProducts<X, T>>(x, y, pass, workspace);
}

template <class T, class X>
double run_pass_in(const Sparse<X>& x, const Targets& y, const Pass& pass, Workspace& workspace) {
    return run_pass<SparseProducts<X, T>>(x, y, pass, workspace);
}
