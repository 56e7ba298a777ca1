// One pass over the rows: scores, softmax and the product with X', fused tile by tile.
#pragma once

#include "core/threads.hpp"
#include "loss/dense_products.hpp"
#include "loss/linearise.hpp"
#include "loss/sparse_products.hpp"
#include "loss/wide_rows.hpp"

// Sums X'R, where R is the residuals or, without weights, the targets' counts.
struct Pass {
    Support in_play;
    const double* weights;
    Support summed;
    double* sums;
    double* log_normalisers = nullptr;  // one per row
    Tangent* tangent = nullptr;         // if set, the residuals are its model's
    // An entry's leverage is its score under these weights, with (X - centre)^2 for X.
    const double* leverage = nullptr;
    const double* centre = nullptr;
    const double* probe = nullptr;  // the square of its score under these adds to that
    double* lacking = nullptr;      // in wide rows: the Hessian's diagonal less the sample's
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

// Rows whose terms a float32 sum takes before it is put by. Beside a longer one, small residuals
// vanish, and the steps chase that bias along the flat directions.
constexpr Index kRun = 1024;
constexpr double kWorkPerSum = 100;  // at least, in a run: else putting them by would show

// Returns the loss.
template <class Products, class Matrix>
double run_pass(const Matrix& x, const Targets& targets, const Pass& pass, Workspace& workspace) {
    using T = typename Products::Real;
    const Products shape(x, pass.in_play, pass.summed, workspace.scratch[0]);
    const Index padded_scores = round_up(targets.scores, kLanes<T>);
    const Index size = shape.sums().size + padded_scores;
    // Each part has sums of its own, which must not cost more than its share of the pass.
    const int parts = std::min(threads_for(shape.work(), workspace.threads),
                               int(std::min(1 + shape.work() / double(2 * size), 1e6)));

    const Index intercepts = pass.weights ? shape.weights().size : 0;
    const Index table = intercepts + padded_scores;
    T* weights = workspace.weights.reserve<T>((pass.probe ? 3 : pass.leverage ? 2 : 1) * table);
    T* leverage = pass.leverage ? weights + table : nullptr;
    T* probe = pass.probe ? weights + 2 * table : nullptr;
    // The padding of the intercepts must take no share of the softmax.
    if (pass.weights)
        lay_out(shape.weights(), pass.weights, weights, -kInfinity<T>, workspace.threads);
    else std::fill_n(weights, padded_scores, T(0));
    if (leverage) lay_out(shape.weights(), pass.leverage, leverage, T(0), workspace.threads);
    if (probe) lay_out(shape.weights(), pass.probe, probe, T(0), workspace.threads);
    if (pass.tangent) pass.tangent->template prepare<T>(parts);
    const bool lags = pass.tangent && !(pass.tangent->how.wide && targets.scores > 1);

    const double run = std::max<double>(kRun, kWorkPerSum * double(size * x.rows) / shape.work());
    std::vector<double> losses(parts);
    std::vector<T*> sums(parts), lacking(parts);
    parallel_tasks(parts, parts, [&](Index part, int) {
        Scratch& scratch = workspace.scratch[part];
        Products products(x, pass.in_play, pass.summed, scratch);
        T* own = sums[part] = scratch.sums.zeros<T>(size);
        if (pass.lacking) lacking[part] = scratch.lacking.zeros<T>(size);
        const auto for_tiles = [&](const std::function<double(const Tile<T>&)>& transform) {
            const Index end = x.first_row_of(int(part) + 1, parts);
            double loss = 0;
            std::vector<double> earlier;
            for (Index first = x.first_row_of(int(part), parts), since = first;
                 first < end && !Pool::cancelled();) {
                const Tile<T> tile = products.open(first, end, lags);
                fill_scores(tile, weights + intercepts);
                if (pass.weights) products.forward(tile, weights);
                loss += transform(tile);
                products.backward(tile, own);
                add_score_sums(tile, own + shape.sums().size);
                first += tile.rows;
                if (sizeof(T) == 8 || double(first - since) < run) continue;
                earlier.resize(size), since = first;
                for (Index e = 0; e < size; ++e) earlier[e] += std::exchange(own[e], T(0));
            }
            for (std::size_t e = 0; e < earlier.size(); ++e) own[e] += T(earlier[e]);
            losses[part] = loss;
        };
        const auto twin = [&](const Tile<T>& tile, Buffer& buffer, const T* table) {
            Tile<T> other = tile;
            other.z.values = buffer.reserve<T>(tile.values());
            fill_scores(other, table + intercepts);
            return other;
        };
        const auto leverages = [&](const Tile<T>& tile) {
            const Tile<T> squares = twin(tile, scratch.leverages, leverage);
            products.forward_squares(squares, leverage, pass.centre);
            return squares;
        };
        if constexpr (kIsSparse<Matrix>)
            if (pass.tangent && !lags) {
                WideLineariser<T> linearise(targets, pass.tangent->how, pass.tangent->parts[part],
                                            int(part));
                return for_tiles([&](const Tile<T>& tile) {
                    if (!leverage) return linearise(tile, nullptr);
                    const Tile<T> squares = leverages(tile);
                    const double loss = linearise(tile, squares.z.values);
                    if (!pass.lacking) return loss;
                    products.template backward<true>(squares, lacking[part]);
                    add_score_sums(squares, lacking[part] + shape.sums().size);
                    return loss;
                });
            }
        if (pass.tangent) {
            Lineariser<T> linearise(targets, pass.tangent->how, pass.tangent->parts[part],
                                    scratch.lines, int(part));
            for_tiles([&](const Tile<T>& tile) {
                if (!leverage) return linearise(tile, {});
                const T* diagonal = leverages(tile).z.values;
                if (!probe) return linearise(tile, {diagonal});
                const Tile<T> moves = twin(tile, scratch.probes, probe);
                products.forward(moves, probe);
                return linearise(tile, {diagonal, moves.z.values});
            });
        } else {
            Softmax<T> softmax(targets);
            for_tiles([&](const Tile<T>& tile) {
                if (!pass.weights) return softmax.to_counts(tile), 0.0;
                const double loss = softmax.to_residuals(tile);
                for (Index j = 0; pass.log_normalisers && j < tile.rows; ++j)
                    pass.log_normalisers[tile.first + j] = softmax.log_normaliser(j);
                return loss;
            });
        }
    });

    collect(shape.sums(), sums, pass.sums, workspace.threads);
    if (pass.lacking) collect(shape.sums(), lacking, pass.lacking, workspace.threads);
    workspace.vacate();
    double loss = 0;
    for (double part : losses) loss += part;
    return loss;
}

template <class T, class X>
double run_pass_in(const Dense<X>& x, const Targets& y, const Pass& pass, Workspace& workspace) {
    // Narrowing a tile pays only if arithmetic is the limit, and the copy stays in cache.
    const bool pays = x.features <= 64 || (y.scores > 6 && x.features <= 2048);
    if (sizeof(T) < sizeof(X) && !pays) return run_pass<DenseProducts<X, X>>(x, y, pass, workspace);
    return run_pass<DenseProducts<X, T>>(x, y, pass, workspace);
}

template <class T, class X>
double run_pass_in(const Sparse<X>& x, const Targets& y, const Pass& pass, Workspace& workspace) {
    return run_pass<SparseProducts<X, T>>(x, y, pass, workspace);
}
