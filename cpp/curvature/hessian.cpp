#include "curvature/hessian.hpp"

#include "curvature/dense_design.hpp"
#include "curvature/gram.hpp"
#include "curvature/listed_design.hpp"
#include "curvature/sparse_design.hpp"

namespace {

// A design is the linear map from weights to the scores of a sample's entries. Its `Tile` applies
// that `forward` and `backward` on `height` rows, and its `cost` is in processor cycles, roughly.
template <class T, class Matrix, class Design>
class SampledHessian final : public Hessian<T> {
    using Tile = typename Design::Tile;

  public:
    using Hessian<T>::entries;
    using Hessian<T>::support;

    SampledHessian(const Matrix& x, const Entries& entries, const Support& support,
                   const double* centre, Workspace& workspace)
        : Hessian<T>(entries, support),
          x_(x),
          centre_(centre),
          workspace_(workspace),
          design_(x, entries, support, centre, workspace),
          cost_(design_.cost()) {}

    void multiply(const T* v, T* out, double* rises) override {
        const T *weights = v, *intercepts = v + support.weights();
        if constexpr (!Design::kInKeyOrder) {
            T* table = workspace_.weights.reserve<T>(room());
            lay_out(design_.layout, v, table, T(0), workspace_.threads);
            weights = table;
        }
        sum_over_rows<false>(out, [&](Tile& tile, Index first, Index end, T* scores) {
            const Index origin = entries.start[first];
            tile.forward(weights, scores);
            for (Index e = origin; e < entries.start[end]; ++e) {
                const Index k = entries.score[e];
                scores[e - origin] = k < 0 ? 0 : scores[e - origin] + intercepts[k];
            }
            for (Index i = first; i < end; ++i) {
                const Index top = entries.start[i], count = entries.start[i + 1] - top;
                // Differences from the likeliest class, since its own share rounds to 1.
                T* z = scores + (top - origin);
                const double* c = entries.weight + top;
                double total = c[0], mean = 0, others = 0;
                for (Index k = 1; k < count; ++k) total += c[k], mean += c[k] * (z[k] -= z[0]);
                mean /= total, z[0] = 0;
                for (Index k = 0; rises && k < count; ++k) rises[top + k] = z[k] - mean;
                for (Index k = 1; k < count; ++k) others += z[k] = T(c[k] * (z[k] - mean));
                z[0] = T(count == 2 ? -c[0] * mean : -others);
                if (count == 2) z[1] = -z[0];
            }
        });
    }

    void moments(T* out, bool squares) override {
        const auto diagonal = [&](const Tile&, Index first, Index end, T* h) {
            for (Index i = first; i < end; ++i)
                for_own_curvatures(
                    entries, i, [&](Index e, double own) { h[e - entries.start[first]] = T(own); });
        };
        if (squares) sum_over_rows<true>(out, diagonal);
        else sum_over_rows<false>(out, diagonal);
    }

    void gram(const std::vector<SampledRow>& rows, const std::vector<std::int32_t>& features,
              Strided<T> out, Scratch& scratch) const override {
        add_gram(x_, {rows, features.data(), Index(features.size()), centre_}, out, scratch);
    }

    double cost() const override { return cost_; }

    double gram_cost(double width) const override {
        const double dense = width * (width + 4 * kLanes<T>) / (1.6 * kLanes<T>)+6 * width + 120;
        const double length = double(x_.entries()) / double(x_.rows);
        if (length == double(x_.features)) return dense;
        // The features in a block are the commoner ones.
        const double met = length * std::sqrt(width / double(x_.features));
        return std::min(dense, 3 * met * met) + 8 * length + 150;
    }

  private:
    Index room() const {
        return design_.layout.size + round_up(support.scores, kLanes<T>) + kLanes<T>;
    }

    // out = X'R, or (X * X)'R, where residuals(tile, first, end, r) writes a value for each entry
    // of those rows.
    template <bool Squared, class Residuals>
    void sum_over_rows(T* out, Residuals residuals) {
        const Layout& layout = design_.layout;
        // Each part has sums of its own, which must not cost more than its share of the rows.
        const int parts = threads_for(std::min(2 * cost_, 1e5 * (1 + cost_ / double(2 * room()))),
                                      workspace_.threads);
        std::vector<T*> sums(parts);
        parallel_ranges(parts, entries.size(), [&](Index from, Index to, int part) {
            Scratch& scratch = workspace_.scratch[part];
            T* own = sums[part] =
                Design::kInKeyOrder && part == 0 ? out : scratch.sums.reserve<T>(room());
            std::fill_n(own, layout.size + support.scores + kLanes<T>, T(0));
            const Index *start = entries.start, height = design_.height;
            const auto row_at = [&](Index e) {
                const Index i = std::lower_bound(start, start + entries.rows, e) - start;
                return std::min(round_up(i, height), entries.rows);
            };
            for (Index first = row_at(from), last = row_at(to); first < last; first += height) {
                if (first % 4096 >= 4096 - height && Pool::cancelled()) return;
                const Index end = std::min(first + height, last);
                T* r = scratch.scores.reserve<T>(start[end] - start[first]);
                Tile tile(design_, first, end, scratch);
                residuals(tile, first, end, r);
                tile.template backward<Squared>(r, own);
                for (Index e = start[first]; e < start[end]; ++e)
                    if (entries.score[e] >= 0)
                        own[layout.size + entries.score[e]] += r[e - start[first]];
            }
        });
        if constexpr (!Design::kInKeyOrder) return collect(layout, sums, out, workspace_.threads);
        parallel_ranges(threads_for(double((parts - 1) * room()), parts), support.size(),
                        [&](Index from, Index to, int) {
                            for (int part = 1; part < parts; ++part)
                                axpy(out + from, T(1), sums[part] + from, to - from);
                        });
    }

    const Matrix x_;
    const double* centre_;
    Workspace& workspace_;
    const Design design_;
    const double cost_;
};

template <class T, class X>
std::unique_ptr<Hessian<T>> choose(const Dense<X>& x, const Entries& entries,
                                   const Support& support, const double* centre,
                                   Workspace& workspace) {
    // A listed weight costs as much as a whole vector of the table.
    if (support.weights() * kLanes<T> < x.features * support.scores)
        return std::make_unique<SampledHessian<T, Dense<X>, ListedDesign<T>>>(x, entries, support,
                                                                              centre, workspace);
    constexpr Index cached = 1 << 19;  // values: products with more wait for memory
    if constexpr (sizeof(T) == 4)
        if (entries.rows * x.features > cached)
            return std::make_unique<SampledHessian<T, Dense<X>, DenseDesign<X, T, BriefPair>>>(
                x, entries, support, centre, workspace);
    return std::make_unique<SampledHessian<T, Dense<X>, DenseDesign<X, T>>>(x, entries, support,
                                                                            centre, workspace);
}

template <class T, class X>
std::unique_ptr<Hessian<T>> choose(const Sparse<X>& x, const Entries& entries,
                                   const Support& support, const double* centre,
                                   Workspace& workspace) {
    // Products wait for the terms to come from memory, so float32 values stay so.
    using Listed = ListedDesign<T, std::conditional_t<sizeof(X) < sizeof(T), X, T>>;
    if (!support.full())
        return std::make_unique<SampledHessian<T, Sparse<X>, Listed>>(x, entries, support, centre,
                                                                      workspace);
    return std::make_unique<SampledHessian<T, Sparse<X>, SparseDesign<X, T>>>(x, entries, support,
                                                                              centre, workspace);
}

}  // namespace

template <class T>
std::unique_ptr<Hessian<T>> hessian_of(const AnyMatrix& x, const Entries& entries,
                                       const Support& support, const double* centre,
                                       Workspace& workspace) {
    return std::visit(
        [&](const auto& view) { return choose<T>(view, entries, support, centre, workspace); }, x);
}

template std::unique_ptr<Hessian<float>> hessian_of(const AnyMatrix&, const Entries&,
                                                    const Support&, const double*, Workspace&);
template std::unique_ptr<Hessian<double>> hessian_of(const AnyMatrix&, const Entries&,
                                                     const Support&, const double*, Workspace&);
