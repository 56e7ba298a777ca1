// A positive definite model B of the Hessian: a diagonal plus dense blocks, in coordinates where
// each column is centred against its class's intercept.
#pragma once

#include <cmath>

#include "core/memory.hpp"
#include "core/threads.hpp"
#include "core/views.hpp"
#include "curvature/blocks.hpp"

// Turns the raw moments of a pass into means and centred sums of squares, in place.
inline void centre_moments(const Support& support, double* sums, double* squares, int threads) {
    const double* total = sums + support.weights();
    std::vector<double> inverse(support.scores);
    for (Index k = 0; k < support.scores; ++k) inverse[k] = total[k] > 0 ? 1 / total[k] : 0;
    parallel_ranges(threads, support.features, [&](Index begin, Index end, int) {
        for (Index l = begin; l < end; ++l)
            support.for_feature(l, [&](Index e, Index k) {
                const double mean = sums[e] * inverse[k];
                squares[e] -= mean * sums[e];
                sums[e] = mean;
            });
    });
}

// Eliminates the constant from a Gram block (or just drops it), and fills in the lower triangle.
template <class T>
void centre_gram(Strided<T> gram, Index size, bool intercept) {
    std::vector<T> sums(size);
    const double total = gram(size, size);
    for (Index i = 0; i < size; ++i) sums[i] = gram(i, size), gram(i, size) = 0;
    for (Index i = 0; i < size && intercept && total > 0; ++i) {
        const T rounding = 8 * std::numeric_limits<T>::epsilon() * gram(i, i);
        axpy(&gram(i, i), T(-sums[i] / total), &sums[i], size - i);
        gram(i, i) += rounding;
    }
    for (Index first = 0; first < size; first += kPanel)
        for (Index i = first; i < size; ++i)
            for (Index j = first; j < std::min(i, first + kPanel); ++j) gram(i, j) = gram(j, i);
}

template <class T>
struct Curvature {
    Support support;
    const double* mean;  // per weight
    double* diagonal;    // per coordinate; infinite where the coordinate must not move
    BlockLayout blocks;
    const Index* members;  // the coordinates of each block
    T* grams;
    std::vector<double> scales = {};  // per member, once factorised: 1 / sqrt(B_ii)

    Index size() const { return support.size(); }
    Strided<T> gram(Index b) const { return blocks.block(grams, b); }

    template <class Body>
    void for_members(Index b, Body body) const {
        for (Index i = 0; i < blocks.size(b); ++i) body(i, members[blocks.first(b) + i]);
    }

    // On entry `diagonal` holds the loss's own curvature, with an error of up to `rounding` times
    // the uncentred one. Adds the ridge, and enough that no coordinate on its own would move a
    // score by more than `trust`. A block's entry below `coverage` of the exact one is topped up.
    void regularise(const double* ridge, const double* reach, const double* slope, bool intercept,
                    double rounding, double trust, double coverage, int threads) {
        const Index first_intercept = support.weights();
        const double *total = diagonal + first_intercept,
                     *intercept_slope = slope + first_intercept;
        std::vector<double> own(blocks.first(blocks.count()));
        for (std::size_t i = 0; i < own.size(); ++i) own[i] = std::max(diagonal[members[i]], 0.0);
        std::vector<double> noise(own.size());
        for (std::size_t i = 0; i < own.size(); ++i)
            if (const Index e = members[i]; e < first_intercept)
                noise[i] = rounding * mean[e] * mean[e] * total[support.score_at(e)];
        parallel_ranges(threads, support.features, [&](Index begin, Index end, int) {
            for (Index l = begin; l < end; ++l) {
                const double pull = reach[l] / trust,
                             extra = reach[l] > 0 ? ridge[l] : kInfinity<double>;
                support.for_feature(l, [&](Index e, Index k) {
                    const double centred =
                        slope[e] == 0 ? 0 : slope[e] - mean[e] * intercept_slope[k];
                    const double known =
                        larger(diagonal[e], 0.0) + rounding * mean[e] * mean[e] * total[k];
                    diagonal[e] = larger(known + extra + std::abs(centred) * pull, kTiny);
                });
            }
        });
        for (Index e = first_intercept; e < size(); ++e)
            diagonal[e] = intercept ? std::max({diagonal[e], std::abs(slope[e]) / trust, kTiny})
                                    : kInfinity<double>;
        for (Index b = 0; b < blocks.count(); ++b)
            for_members(b, [&](Index i, Index e) {
                const Index at = blocks.first(b) + i;
                const double sampled = gram(b)(i, i), wanted = own[at] - noise[at];
                const double missed = sampled < coverage * wanted ? wanted - sampled : 0;
                const double jitter = 8 * std::numeric_limits<T>::epsilon() * std::abs(sampled);
                diagonal[e] = std::max(diagonal[e] - own[at] - noise[at], kTiny) + missed + jitter;
            });
    }

    // A gradient in the model's coordinates, for each of `width` interleaved vectors.
    void centre_gradients(double* g, Index width) const {
        const double* last = g + support.weights() * width;
        for (Index l = 0; l < support.features; ++l)
            support.for_feature(l, [&](Index e, Index k) {
                axpy(g + e * width, -mean[e], last + k * width, width);
            });
    }

    // Adds sign * mean . step to the intercepts: +1 into the model's coordinates, -1 out of them.
    void shift_intercepts(double* step, double sign) const {
        double* last = step + support.weights();
        for (Index l = 0; l < support.features; ++l)
            support.for_feature(l, [&](Index e, Index k) { last[k] += sign * mean[e] * step[e]; });
    }

    // out = B vector, before factorisation.
    void multiply(const double* vector, double* out, int threads) const {
        std::vector<double> v(vector, vector + size());
        shift_intercepts(v.data(), 1);
        for (Index e = 0; e < size(); ++e)
            out[e] = std::isinf(diagonal[e]) ? 0 : diagonal[e] * v[e];
        parallel_tasks(threads_for(2.0 * double(blocks.values()), threads), blocks.count(),
                       [&](Index b, int) {
                           std::vector<double> local(blocks.stride(b));
                           for_members(b, [&](Index i, Index e) {
                               if (v[e] != 0)
                                   axpy(local.data(), v[e], &gram(b)(i, 0), blocks.stride(b));
                           });
                           for_members(b, [&](Index i, Index e) { out[e] += local[i]; });
                       });
        const double* last = out + support.weights();
        for (Index l = 0; l < support.features; ++l)
            support.for_feature(l, [&](Index e, Index k) { out[e] += mean[e] * last[k]; });
    }

    // Replaces the blocks by Cholesky factors, at unit diagonal so that scales cannot overflow.
    void factorise_blocks(Workspace& workspace) {
        scales.resize(blocks.first(blocks.count()));
        const int threads = threads_for(30.0 * double(blocks.values()), workspace.threads);
        parallel_tasks(threads, blocks.count(), [&](Index b, int worker) {
            const Strided<T> a = gram(b);
            const Index n = blocks.size(b);
            double* scale = scales.data() + blocks.first(b);
            for_members(b, [&](Index i, Index e) {
                scale[i] = 1 / std::sqrt(std::max<double>(a(i, i), 0) + diagonal[e]);
            });
            T* original = workspace.scratch[worker].rows.reserve<T>(n * a.row_stride);
            std::copy_n(a.values, n * a.row_stride, original);
            const auto fill = [&](Index i, Index j) {
                return T(original[i * a.row_stride + j] * scale[i] * scale[j]);
            };
            factorise_correlations(a, n, fill);
            for_members(b, [&](Index, Index e) { diagonal[e] = 0; });  // now part of the factor
        });
    }

    // v <- scale B^-1 v, after factorisation. With `sum_zero`, the result is centred over the
    // classes, since the loss is blind to the part that this removes.
    void solve(double* v, double scale, bool sum_zero, int threads) const {
        const Index K = support.scores;
        double* last = v + support.weights();
        const std::vector<double> slope(last, last + K), share(K, 1 / double(K));
        parallel_tasks(threads_for(4.0 * double(blocks.values()), threads), blocks.count(),
                       [&](Index b, int) {
                           const double* unit = scales.data() + blocks.first(b);
                           std::vector<double> x(blocks.stride(b));
                           for_members(b, [&](Index i, Index e) {
                               x[i] = unit[i] * (e < support.weights()
                                                     ? v[e] - mean[e] * slope[support.score_at(e)]
                                                     : v[e]);
                           });
                           solve_factorised(gram(b).read(), blocks.size(b), x.data());
                           for_members(b, [&](Index i, Index e) { v[e] = unit[i] * x[i]; });
                       });
        const auto solved = [&](Index e) { return diagonal[e] == 0; };
        const auto remove_mean = [&](double* values) {
            const double average = dot<double>(values, share.data(), K);
            for (Index k = 0; k < K; ++k) values[k] -= average;
        };
        const int parts = threads_for(8.0 * double(size()), threads);
        std::vector<std::vector<double>> shifts(parts);
        parallel_ranges(parts, support.features, [&](Index begin, Index end, int part) {
            std::vector<double> shift(K);
            for (Index l = begin; l < end; ++l) {
                support.for_feature(l, [&](Index e, Index k) {
                    const double alone = (v[e] - mean[e] * slope[k]) / diagonal[e];
                    v[e] = scale * (solved(e) ? v[e] : alone);
                });
                support.for_feature(l, [&](Index e, Index k) { shift[k] += mean[e] * v[e]; });
                if (sum_zero) remove_mean(v + support.begin(l));
            }
            shifts[part] = std::move(shift);
        });
        for (Index k = 0, e = support.weights(); k < K; ++k, ++e)
            v[e] *= solved(e) ? scale : scale / diagonal[e];
        for (const auto& shift : shifts) axpy(last, -1.0, shift.data(), K);
        if (sum_zero) remove_mean(last);
    }

    static constexpr double kTiny = 1e-290;
};
