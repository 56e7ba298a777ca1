// A positive definite matrix M near a model's Hessian, and cheap to invert: a diagonal plus dense
// blocks. It preconditions conjugate gradients, and is the metric of proximal steps.
#pragma once

#include <cmath>

#include "curvature/blocks.hpp"

// A vector over a support, as a `Hessian` takes it.
template <class T>
class Vector {
  public:
    explicit Vector(Index size) : values_(buffer_.zeros<T>(size + kLanes<T>)) {}
    operator T*() const { return values_; }
    void vacate() const { buffer_.vacate(); }

  private:
    Buffer buffer_;
    T* const values_;
};

// The weights in play, and what the data allows of them.
struct Coordinates {
    Support support;
    const double* reach;  // per feature: how far a unit of weight can move a score; 0 pins it
    bool intercept;
    int threads;

    Index size() const { return support.size(); }
    int parts() const { return threads_for(4.0 * double(size()), threads); }

    // Calls body(feature, part), on all threads.
    template <class Body>
    void for_features(Body body) const {
        parallel_ranges(parts(), support.features, [&](Index begin, Index end, int part) {
            for (Index l = begin; l < end; ++l) body(l, part);
        });
    }

    // The sum of body(begin, end) over pieces of a vector that stay in cache.
    template <class Body>
    double sum(Body body) const {
        constexpr Index piece = 1024;
        std::vector<double> sums(parts());
        parallel_ranges(parts(), size(), [&](Index begin, Index end, int part) {
            double own = 0;
            for (Index e = begin; e < end; e += piece) own += body(e, std::min(e + piece, end));
            sums[part] = own;
        });
        return std::accumulate(sums.begin(), sums.end(), 0.0);
    }
};

// A block for each class, of some or all of its features, or else one that is the whole Hessian.
struct Shape {
    enum Kind { kDiagonal, kPartial, kComplete, kWhole } kind = kDiagonal;
    Index width = 0;     // the most features of a class
    bool exact = false;  // it is the Hessian: whole, or the complete block of a single score
    double cost = 0;     // to build it, and for a step's solves with it, in processor cycles

    bool whole() const { return kind == kWhole; }
    bool operator<=(const Shape& other) const {
        return std::pair(kind, width) <= std::pair(other.kind, other.width);
    }
};

// M is written for columns that are centred against each class's intercept, under that class's
// curvature: the intercepts are then apart from the weights.
template <class T>
class Metric {
  public:
    static constexpr T kTiny = sizeof(T) == 8 ? T(1e-290) : T(1e-30);

    explicit Metric(const Coordinates& at) : at(at), mean(at.size()), diagonal(at.size()) {}

    const Coordinates at;
    const Vector<T> mean;      // per weight
    const Vector<T> diagonal;  // of all coordinates, in blocks or not; infinite for a pinned one
    std::vector<Block<T>> blocks;
    Shape shape;

    // From the whole Hessian down to the diagonal, each with its cost.
    std::vector<Shape> shapes(const Hessian<T>& hessian) const {
        const Support& support = at.support;
        std::vector<double> widths(support.scores, double(support.features)), rows(support.scores);
        if (!support.full()) {
            std::fill(widths.begin(), widths.end(), 0.0);
            for (Index e = 0; e < support.weights(); ++e) ++widths[support.score[e]];
        }
        const Entries& entries = hessian.entries;
        double pairs = 0;
        for (Index i = 0; i < entries.rows; ++i) {
            const auto [begin, end] = entries.scored(i);
            for (Index e = begin; e < end; ++e) ++rows[entries.score[e]];
            pairs += double((end - begin) * (end - begin + 1) / 2);
        }
        const Index widest = Index(*std::max_element(widths.begin(), widths.end()));
        const double n = double(at.size()),
                     both = std::min(2 * n / double(support.scores), double(support.features));
        std::vector<Shape> found;
        if (support.scores > 1 && n * n <= kMostValues)
            found.push_back(
                {Shape::kWhole, widest, true, pairs * hessian.gram_cost(both) + square_cost(n)});
        for (Index width = widest; width >= std::min(widest, kPanel) && width > 0; width /= 2) {
            double cost = 0, values = 0;
            for (Index k = 0; k < support.scores; ++k) {
                const double own = std::min(double(width), widths[k]);
                cost += rows[k] * hessian.gram_cost(own) + square_cost(own), values += own * own;
            }
            if (values <= std::max(kMostValues, 8 * n))
                found.push_back({width == widest ? Shape::kComplete : Shape::kPartial, width,
                                 support.scores == 1 && width == widest, cost});
        }
        found.push_back({});
        return found;
    }

    // `extra` is what the model adds to the loss's diagonal. With `final`, all members are
    // factorised at once, and the blocks themselves are not kept.
    void build(Shape wanted, const Hessian<T>& hessian, const T* extra, bool final,
               Workspace& workspace) {
        shape = wanted;
        blocks.clear();
        if (shape.kind == Shape::kDiagonal) return;
        blocks = choose_members(extra);
        const auto complete = [&](Block<T>& block) {
            const Strided<T> a = block.matrix.view();
            for (Index i = 0; i < block.size(); ++i)
                a(i, i) = std::max(a(i, i) + extra[block.members[i]], kTiny);
            if (!final) return mirror(a, block.size());
            factorise(block, [](Index) { return true; }, [](Index) { return 0.0; });
            block.matrix.buffer.release();
        };
        if (shape.whole()) {
            Block<T> whole = whole_block(blocks, hessian, at.intercept, workspace, threads());
            blocks.clear();
            blocks.push_back(std::move(whole));
            return for_blocks([&](Index, int) { complete(blocks[0]); });
        }
        const auto rows = rows_by_class(hessian.entries, at.support.scores);
        for_blocks([&](Index k, int worker) {
            fill_class_block(blocks[k], hessian, rows[k], at.intercept, workspace.scratch[worker]);
            complete(blocks[k]);
        });
    }

    template <class Body>
    void for_blocks(Body body) {
        parallel_tasks(threads(), Index(blocks.size()), body);
    }

    // Factorises the block's members that are `free`, with `bend` added to their diagonal.
    template <class Free, class Bend>
    static void factorise(Block<T>& block, Free free, Bend bend) {
        const Strided<T> a = block.matrix.view();
        std::vector<Index> face;
        std::vector<double> unit;
        for (Index i = 0; i < block.size(); ++i)
            if (const Index e = block.members[i]; free(e))
                face.push_back(i), unit.push_back(1 / std::sqrt(a(i, i) + bend(e)));
        if (face == block.face && unit == block.unit) return;
        const Index size = Index(face.size());
        factorise_correlations(block.factor.zeros(size), size, [&](Index i, Index j) {
            return T(a(face[i], face[j]) * unit[i] * unit[j]);
        });
        block.face = std::move(face), block.unit = std::move(unit);
    }

    // The least share of a column's own curvature that the other columns of its block leave to it.
    double least_pivot() const {
        const Index n = at.support.weights();
        double least = 1;
        for (const Block<T>& block : blocks)
            for (Index i = 0; i < Index(block.face.size()); ++i) {
                const Index e = block.members[block.face[i]];
                const double root = block.factor.view()(i, i) / block.unit[i];
                const double centred = 1 / (block.unit[i] * block.unit[i]);
                const double offset =
                    e < n && is_centred()
                        ? double(mean[e]) * mean[e] * diagonal[n + at.support.score_at(e)]
                        : 0;
                least = std::min(least, root * root / (centred + offset));
            }
        return least;
    }

    // A whole Hessian holds its intercepts' coupling itself.
    bool is_centred() const { return at.intercept && !shape.whole(); }

    // z = M^-1 r, where `scale` is the diagonal to use, and is infinite off the factorised face.
    // The weights of a `balanced` feature are kept at sum zero, in r as well. Returns r'z.
    template <class Balanced>
    double solve(T* r, T* z, const T* scale, Balanced balanced) {
        const Support& support = at.support;
        const Index m = support.scores, n = support.weights();
        const auto remove_mean = [m](T* values) {
            if (m == 1) return;
            const T average = sum_of(values, m) / T(m);
            for (Index k = 0; k < m; ++k) values[k] -= average;
        };
        if (at.intercept) remove_mean(r + n);
        std::vector<T> intercepts(m);
        if (is_centred()) std::copy_n(r + n, m, intercepts.begin());
        const T* __restrict mu = mean, * __restrict r_b = intercepts.data();
        at.for_features([&](Index l, int) {
            if (balanced(l)) remove_mean(r + support.begin(l));
            support.for_feature(
                l, [&](Index e, Index k) { z[e] = (r[e] - mu[e] * r_b[k]) / scale[e]; });
        });
        for (Index e = n; e < n + m; ++e) z[e] = r[e] / scale[e];
        for_blocks([&](Index b, int) {
            const Block<T>& block = blocks[b];
            const Index size = Index(block.face.size());
            std::vector<T> x(round_up(size, kPanel));
            for (Index i = 0; i < size; ++i) {
                const Index e = block.members[block.face[i]];
                x[i] = T(block.unit[i] * (is_centred() ? r[e] - mu[e] * r_b[b] : r[e]));
            }
            solve_factorised(block.factor.view().read(), size, x.data());
            for (Index i = 0; i < size; ++i)
                z[block.members[block.face[i]]] = T(block.unit[i] * x[i]);
        });
        const Index apart = round_up(m, 64);  // so that threads share no cache line
        std::vector<T> shifts(at.parts() * apart);
        at.for_features([&](Index l, int part) {
            T* __restrict shift = shifts.data() + part * apart;
            support.for_feature(l, [&](Index e, Index k) { shift[k] += mu[e] * z[e]; });
            if (balanced(l)) remove_mean(z + support.begin(l));
        });
        for (int part = 0; is_centred() && part < at.parts(); ++part)
            axpy(z + n, T(-1), shifts.data() + part * apart, m);
        if (at.intercept) remove_mean(z + n);
        return at.sum(
            [&](Index begin, Index end) { return dot<T>(r + begin, z + begin, end - begin); });
    }

  private:
    static constexpr double kMostValues = 1 << 24;  // in all blocks: they must not dwarf the data
    static constexpr double kUses = 20;             // solves with one factor, typically

    static double square_cost(double size) {
        return size * size * (size / (4 * kLanes<T>)+10 + kUses * sizeof(T) / 4) + 100 * size;
    }

    int threads() const { return threads_for(shape.cost / kUses, at.threads); }

    // For each class, the features that are most widespread among its entries.
    std::vector<Block<T>> choose_members(const T* extra) const {
        const Support& support = at.support;
        struct Member {
            float spread;
            std::int32_t feature;
            Index coordinate;
        };
        std::vector<std::vector<Member>> chosen(support.scores);
        std::vector<float> least(support.scores, -kInfinity<float>);  // that may still be chosen
        const auto prune = [&](Index k) {
            std::vector<Member>& members = chosen[k];
            if (Index(members.size()) <= shape.width) return;
            std::nth_element(members.begin(), members.begin() + shape.width, members.end(),
                             [](auto& a, auto& b) { return a.spread > b.spread; });
            least[k] = members[shape.width].spread;
            members.resize(shape.width);
        };
        for (Index l = 0; l < support.features; ++l)
            if (at.reach[l] > 0)
                support.for_feature(l, [&](Index e, Index k) {
                    const auto spread = float((diagonal[e] - extra[e]) / at.reach[l] / at.reach[l]);
                    if (spread <= least[k]) return;
                    chosen[k].push_back({spread, std::int32_t(l), e});
                    if (Index(chosen[k].size()) > 2 * shape.width) prune(k);
                });
        std::vector<Block<T>> classes(support.scores);
        for (Index k = 0; k < support.scores; ++k) {
            prune(k);
            std::sort(chosen[k].begin(), chosen[k].end(),
                      [](auto& a, auto& b) { return a.feature < b.feature; });
            for (const Member& member : chosen[k])
                classes[k].members.push_back(member.coordinate),
                    classes[k].features.push_back(member.feature);
        }
        return classes;
    }
};
