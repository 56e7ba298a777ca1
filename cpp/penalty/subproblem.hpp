// The quadratic model q(x) = g'(x - w) + (x - w)' B (x - w) / 2 of one step from w, where
// B = curvature + U diag(sign) U'. It keeps its gradient current as coordinates move.
#pragma once

#include "curvature/curvature.hpp"

struct LowRank {
    double* u;  // (coordinates, rank), with rank a multiple of the vector width
    const double* sign;
    Index rank;
};

template <class T>
class Subproblem {
  public:
    Subproblem(const Curvature<T>& base, LowRank low_rank, const double* gradient,
               const double* weights, double* point)
        : x(point),
          base_(base),
          low_rank_(low_rank),
          w_(weights),
          g_(gradient, gradient + base.size()),
          own_(base.size()),
          places_(base.size()),
          projection_(low_rank.rank) {
        std::copy_n(weights, base.size(), x);
        base.centre_gradients(g_.data(), 1);
        base.centre_gradients(low_rank.u, low_rank.rank);
        Index slots = 1;  // slot 0 stays zero, for the coordinates outside all blocks
        for (Index b = 0; b < base.blocks.count(); ++b) {
            slots = round_up(slots, kPanel);
            base.for_members(b, [&](Index i, Index e) {
                places_[e] = {&base.gram(b)(i, 0), slots, slots + i, base.blocks.stride(b)};
            });
            slots += base.blocks.stride(b);
        }
        products_ = buffer_.zeros<T>(slots);
        for (Index e = 0; e < base.size(); ++e) {
            const Place& place = places_[e];
            const double plain =
                base.diagonal[e] + (place.row ? place.row[place.slot - place.first] : 0);
            own_[e] = std::max(plain + low_rank_entry(e, e), 1e-10 * plain);
        }
    }

    bool frozen(Index e) const { return std::isinf(own_[e]); }
    double curvature(Index e) const { return own_[e]; }
    // In multiply-adds of a dense product. A move waits for memory, and for the move before it.
    double cost_of_move(Index e) const {
        return double(places_[e].width) * sizeof(T) + 30 * double(low_rank_.rank) + 800;
    }

    double slope(Index e) const {
        return g_[e] + products_[places_[e].slot] + base_.diagonal[e] * (x[e] - w_[e]) +
               (low_rank_.rank ? dot<double>(u(e), projection_.data(), low_rank_.rank) : 0);
    }

    // B_ef, for e != f.
    double coupling(Index e, Index f) const {
        const Place &a = places_[e], &b = places_[f];
        return (a.row && a.first == b.first ? a.row[b.slot - b.first] : 0) + low_rank_entry(e, f);
    }

    void move(Index e, double value) {
        const double step = value - x[e];
        if (step == 0) return;
        x[e] = value;
        const Place& place = places_[e];
        T* products = products_ + place.first;
        const T* row = place.row;
        for (Index i = 0, width = place.width; i < width; i += kLanes<T>)
            store(products + i, load(products + i) + T(step) * load(row + i));
        for (Index r = 0; r < low_rank_.rank; r += kLanes<double>)
            store(&projection_[r],
                  load(&projection_[r]) + step * load(low_rank_.sign + r) * load(u(e) + r));
    }

    // Turns x into the step x - w, out of the centred coordinates.
    void finish() {
        axpy(x, -1.0, w_, base_.size());
        base_.shift_intercepts(x, -1);
    }

    double* const x;

  private:
    struct Place {
        const T* row = nullptr;  // of the coordinate's block
        Index first = 0, slot = 0, width = 0;
    };

    const double* u(Index e) const { return low_rank_.u + e * low_rank_.rank; }

    double low_rank_entry(Index e, Index f) const {
        Vec<double> sum{};
        for (Index r = 0; r < low_rank_.rank; r += kLanes<double>)
            sum += load(u(e) + r) * load(u(f) + r) * load(low_rank_.sign + r);
        return sum_lanes<double>(sum);
    }

    const Curvature<T>& base_;
    const LowRank low_rank_;
    const double* w_;
    std::vector<double> g_, own_;
    std::vector<Place> places_;
    std::vector<double> projection_;  // diag(sign) U' (x - w)
    Buffer buffer_;
    T* products_;  // blocks times (x - w)
};
