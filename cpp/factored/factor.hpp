// A Cholesky factor, A = U'U, that gains or loses a row and column of A in O(size^2).
#pragma once

#include "core/cholesky.hpp"

class Factor {
  public:
    Index size() const { return Index(least_.size()); }

    // fill(a, row) writes row a of A from its diagonal on.
    template <class Fill>
    void reset(Index size, Fill fill) {
        least_.clear(), reserve(size);
        std::fill(cells_.begin(), cells_.end(), 0.0);
        for (Index a = 0; a < size; ++a) {
            fill(a, &u()(a, 0));
            least_.push_back(least_pivot(u()(a, a)));
        }
        factorise(u(), size, least_.data());
    }

    // The new last column has entry(a) in row a.
    template <class Entry>
    void append(Entry entry) {
        const Index last = size();
        reserve(last + 1);
        std::vector<double> column(stride_);
        for (Index a = 0; a < last; ++a) column[a] = entry(a);
        solve_transposed(u().read(), last, column.data());
        for (Index a = 0; a < last; ++a) u()(a, last) = column[a];
        const double diagonal = entry(last), above = dot<double>(&column[0], &column[0], last);
        least_.push_back(least_pivot(diagonal));
        u()(last, last) = std::sqrt(std::max(least_.back(), diagonal - above));
    }

    // Without its column U has a subdiagonal, which Givens rotations clear.
    void drop(Index gone) {
        least_.erase(least_.begin() + gone);
        const Index last = size();
        for (Index a = 0; a <= last; ++a) {
            double* const row = &u()(a, 0);
            const Index from = std::max(gone + 1, a);
            *std::copy(row + from, row + last + 1, row + from - 1) = 0;
        }
        for (Index a = gone; a < last; ++a) {
            double* __restrict upper = &u()(a, 0), * __restrict lower = &u()(a + 1, 0);
            const double length = std::sqrt(upper[a] * upper[a] + lower[a] * lower[a]);
            const double cosine = upper[a] / length, sine = lower[a] / length;
            for (Index b = a; b < last; ++b) {
                const double rotated = cosine * upper[b] + sine * lower[b];
                lower[b] = cosine * lower[b] - sine * upper[b], upper[b] = rotated;
            }
            lower[a] = 0;
        }
    }

    // A^-1 x
    std::vector<double> solve(std::vector<double> x) {
        x.resize(round_up(size(), kPanel));
        solve_factorised(u().read(), size(), x.data());
        x.resize(size());
        return x;
    }

    // Whether row a exists, and its pivot stands clear of rounding error.
    bool is_resolved(Index a) { return a < size() && u()(a, a) * u()(a, a) > kClear * least_[a]; }

  private:
    // Of its diagonal entry: a smaller pivot may be only the rounding of a sum over many rows.
    // A flat direction so gets a long step, which the first zero or bound ends.
    static constexpr double kLeastPivot = 1e-12;
    static constexpr double kClear = 1e3;  // times that, for a pivot with three correct digits
    static constexpr double kLeastDiagonal = 1e-280;  // whose least pivot is a normal number

    static double least_pivot(double diagonal) {
        return kLeastPivot * std::max(kLeastDiagonal, diagonal);
    }

    Strided<double> u() { return {cells_.data(), stride_}; }

    void reserve(Index wanted) {
        if (wanted <= stride_) return;
        // An odd number of panels, so that a column does not fall on a few sets of the cache.
        const Index wider = (ceil_div(wanted + wanted / 4, kPanel) | 1) * kPanel;
        std::vector<double> moved(wider * wider);
        for (Index a = 0; a < size(); ++a) std::copy_n(&u()(a, 0), size(), &moved[a * wider]);
        cells_.swap(moved), stride_ = wider;
    }

    std::vector<double> cells_, least_;  // all cells outside the triangle are zero
    Index stride_ = 0;
};
