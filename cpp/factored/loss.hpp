// The passes over the rows: the loss, and the dual point of a step.
// A row has the mass s, the counts y and the probabilities p. Its residuals are s p - y.
#pragma once

#include "factored/weight.hpp"

class Loss {
  public:
    const Index tiles, scores, first, classes;  // a class below `first` has the score zero
    const int threads;
    Table residuals;
    Index passes = 0, anchors = 0;  // so far

    Loss(const Design& design, const Targets& targets, int threads)
        : tiles(design.tiles),
          scores(targets.scores),
          first(targets.has_reference()),
          classes(first + scores),
          threads(threads),
          residuals(design.rows, classes),
          mass_(design.rows, 1),
          root_mass_(design.rows, 1),
          inverse_mass_(design.rows, 1),
          counts_(design.rows, classes),
          offsets_(targets.offset ? design.rows : 0, classes),
          p_(design.rows, classes),
          anchored_(design.rows, classes),
          has_offsets_(targets.offset) {
        for (Index j = 0; j < design.rows; ++j) {
            const Index origin = design.origin[j];
            const double s = targets.mass[origin];
            mass_(j, 0) = s, root_mass_(j, 0) = std::sqrt(s), inverse_mass_(j, 0) = 1 / s;
            total_mass_ += s, least_mass_ = std::min(least_mass_, s);
            for (Index e = targets.start[origin]; e < targets.start[origin + 1]; ++e)
                counts_(j, targets.label[e]) += targets.count[e];
            for (Index k = 0; has_offsets_ && k < scores; ++k)
                offsets_(j, first + k) = targets.offset[origin * scores + k];
        }
    }

    double rows() const { return double(tiles * kTile); }
    double total_mass() const { return total_mass_; }
    double least_mass() const { return least_mass_; }
    const Table& root_mass() const { return root_mass_; }
    const Table& inverse_mass() const { return inverse_mass_; }  // or zero

    // In multiply-adds.
    double pass_cost(double weights) const {
        return rows() * (2 * weights + kProbability * double(classes));
    }

    // Returns the loss, and sets the probabilities, the residuals and the weights' slopes.
    double evaluate(Weights& weights) {
        const auto sums = pass(weights, &Weight::value, [&](Index t, Strip* z, Totals& totals) {
            if (has_offsets_) add(z, offsets_.tile(t));
            softmax(t, z, totals[0]);
            return residuals.tile(t);
        });
        for (std::size_t a = 0; a < weights.size(); ++a) weights[a].slope = sums[kTotals + a];
        return sums[0];
    }

    // Keeps the probabilities as p0, at which the Hessian is taken.
    void anchor() { anchored_ = p_, ++anchors; }
    const Table& anchored() const { return anchored_; }

    struct Dual {
        double divergence;  // at least the sum of s KL(q | p)
        bool is_inside;     // q >= p / 2
        bool is_valid;      // q >= 0
    };

    // With the scores u of the weights' steps, and a Hessian `scale` times that at p0, the model
    // foresees q = p + scale p0 (u - p0 . u). The residuals and the slopes become those of q.
    Dual foresee(Weights& weights, double scale) {
        const auto sums = pass(weights, &Weight::step, [&](Index t, Strip* u, Totals& totals) {
            const Strip &s = mass_.tile(t)[0], *p = p_.tile(t), *p0 = anchored_.tile(t);
            Strip *r = residuals.tile(t), mean = {}, factor;
            for (Index k = first; k < classes; ++k)
                UNROLLED_FOR (int v = 0; v < kVectors; ++v) mean[v] += p0[k][v] * u[k][v];
            UNROLLED_FOR (int v = 0; v < kVectors; ++v)
                factor[v] = s[v] > 0 ? splat(scale) : Doubles{};
            Doubles chi_squared{}, lowest{};
            for (Index k = 0; k < classes; ++k)
                UNROLLED_FOR (int v = 0; v < kVectors; ++v) {
                    const Doubles change = factor[v] * p0[k][v] * (u[k][v] - mean[v]);
                    const Doubles rise = change / p[k][v];
                    r[k][v] += u[k][v] = s[v] * change;
                    chi_squared += u[k][v] * rise, lowest = smaller(lowest, rise);
                }
            totals[0] += chi_squared;
            totals[1] += lowest >= -0.5 ? Doubles{} : splat(1.0);
            totals[2] += lowest >= -1.0 ? Doubles{} : splat(1.0);
            return u;
        });
        for (std::size_t a = 0; a < weights.size(); ++a) weights[a].slope += sums[kTotals + a];
        return {sums[0], sums[1] == 0, sums[2] == 0};
    }

    // Sets the slopes from the residuals.
    void find_slopes(Weights& weights) {
        const auto sums =
            pass(weights, nullptr, [&](Index t, Strip*, Totals&) { return residuals.tile(t); });
        for (std::size_t a = 0; a < weights.size(); ++a) weights[a].slope = sums[kTotals + a];
    }

  private:
    static constexpr double kProbability = 30;  // multiply-adds that take as long as one
    static constexpr double kLeastLog = -500;   // so that no probability is zero
    static constexpr int kTotals = 3;
    using Totals = Doubles[kTotals];

    // For each tile, rowwise(tile, scores, totals) turns the scores of a member of the weights into
    // a table. Returns the totals, and then that table's products with the weights' columns.
    template <class Rowwise>
    std::vector<double> pass(const Weights& weights, double Weight::* member, Rowwise rowwise) {
        ++passes;
        const ByScore all(weights, scores, [](auto&) { return true; });
        const Index size = all.size();
        std::vector<double> factors(size);
        for (Index i = 0; member && i < size; ++i) factors[i] = weights[all.terms[i].place].*member;
        const int parts = threads_for(pass_cost(double(size)), threads);
        return sum_over_ranges(
            parts, tiles, kTotals + size, [&](Index begin, Index end, double* sums) {
                Buffer scratch;
                Doubles* const products = scratch.zeros<Doubles>(size + classes * kVectors);
                Strip* const z = reinterpret_cast<Strip*>(products + size);
                Totals totals = {};
                for (Index t = begin; t < end; ++t) {
                    std::fill_n(z[0], first * kVectors, Doubles{});
                    for (Index k = 0; member && k < scores; ++k) {
                        Strip sum = {};
                        for (Index i = all.start[k]; i < all.start[k + 1]; ++i)
                            UNROLLED_FOR (int v = 0; v < kVectors; ++v)
                                sum[v] += factors[i] * all.terms[i].column[t][v];
                        UNROLLED_FOR (int v = 0; v < kVectors; ++v) z[first + k][v] = sum[v];
                    }
                    const Strip* table = rowwise(t, z, totals);
                    for (Index k = 0; k < scores; ++k) {
                        Strip r;
                        UNROLLED_FOR (int v = 0; v < kVectors; ++v) r[v] = table[first + k][v];
                        for (Index i = all.start[k]; i < all.start[k + 1]; ++i) {
                            Doubles sum{};
                            UNROLLED_FOR (int v = 0; v < kVectors; ++v)
                                sum += r[v] * all.terms[i].column[t][v];
                            products[i] += sum;
                        }
                    }
                }
                for (int i = 0; i < kTotals; ++i) sums[i] = sum_lanes<double>(totals[i]);
                for (Index i = 0; i < size; ++i)
                    sums[kTotals + all.terms[i].place] = sum_lanes<double>(products[i]);
            });
    }

    void add(Strip* z, const Strip* offsets) const {
        for (Index k = first; k < classes; ++k)
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) z[k][v] += offsets[k][v];
    }

    // The likeliest class is kept apart from the `rest`, so that a row whose class is nearly
    // certain loses no digits.
    void softmax(Index t, Strip* z, Doubles& loss) {
        const Strip &s = mass_.tile(t)[0], *y = counts_.tile(t);
        Strip *p = p_.tile(t), *r = residuals.tile(t), top, rest = {}, tops = {}, share;
        UNROLLED_FOR (int v = 0; v < kVectors; ++v) top[v] = z[0][v];
        for (Index k = 1; k < classes; ++k)
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) top[v] = larger(z[k][v], top[v]);
        Doubles sum{};
        for (Index k = 0; k < classes; ++k)
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) {
                const Doubles behind = z[k][v] - top[v];
                const Doubles e = z[k][v] = vector_exp<double>(larger(behind, splat(kLeastLog)));
                rest[v] += e < 1 ? e : Doubles{}, tops[v] += e < 1 ? Doubles{} : e;
                sum -= y[k][v] * behind;
            }
        UNROLLED_FOR (int v = 0; v < kVectors; ++v) {
            rest[v] += tops[v] - 1, share[v] = 1 / (1 + rest[v]);
            sum += s[v] * vector_log1p<double>(rest[v]);
            rest[v] *= s[v] * share[v];
        }
        for (Index k = 0; k < classes; ++k)
            UNROLLED_FOR (int v = 0; v < kVectors; ++v) {
                p[k][v] = z[k][v] * share[v];
                r[k][v] = z[k][v] < 1 ? s[v] * p[k][v] - y[k][v] : (s[v] - y[k][v]) - rest[v];
            }
        loss += sum;
    }

    Table mass_, root_mass_, inverse_mass_, counts_, offsets_, p_, anchored_;
    const bool has_offsets_;
    double total_mass_ = 0, least_mass_ = kInfinity<double>;
};
