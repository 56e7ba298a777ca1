// The paper's surrogate for one weight. In the step t = w - w_k, with q_j = mass_j p_j,
//     g(t) = sum_j q_j exp(width x_j t) / width - v t + l1 |w| + l2 w^2 / 2.
#pragma once

#include <cmath>

#include "core/simd.hpp"

class Surrogate {
  public:
    // The column's nonzeros and their log q, padded to whole vectors with 0 and minus infinity.
    const double *x, *log_q;
    Index size;
    double low, high;  // the extremes of x and 0
    double width, v, l1, l2, w;
    bool bisect;

    double minimiser() const {
        if (low == high) return l1 > 0 || l2 > 0 ? 0 : w;  // the loss ignores an empty column
        if (l1 == 0) return w + root(0, -kInfinity<double>, kInfinity<double>);
        const Sums at_zero = sums(-w);
        const double slope = at_zero.up - at_zero.down - v;
        if (std::abs(slope) <= l1) return 0;
        return w +
               (slope > 0 ? root(-l1, -kInfinity<double>, -w) : root(l1, -w, kInfinity<double>));
    }

    // g at the weight 0, minus g at `weight`.
    double gain(double weight) const {
        return (sums(-w).value - sums(weight - w).value) / width + v * weight -
               l1 * std::abs(weight) - l2 * weight * weight / 2;
    }

  private:
    // Sums of e = q exp(width x t): alone, and times |x| and x^2 over the positive and the negative
    // x.
    struct Sums {
        double value, up, down, up_rate, down_rate;
    };

    Sums sums(double t) const {
        using V = Vec<double>;
        V value{}, up{}, down{}, up_rate{}, down_rate{};
        const V ceiling = splat(600.0);
        for (Index j = 0; j < size; j += kLanes<double>) {
            const V column = load(x + j), exponent = load(log_q + j) + column * (width * t);
            const V e = vector_exp<double>(exponent < ceiling ? exponent : ceiling);
            const V positive = larger(column, V{}), negative = positive - column;
            value += e;
            up += e * positive, up_rate += e * positive * positive;
            down += e * negative, down_rate += e * negative * negative;
        }
        return {sum_lanes<double>(value), sum_lanes<double>(up), sum_lanes<double>(down),
                sum_lanes<double>(up_rate), sum_lanes<double>(down_rate)};
    }

    // The t between `below` and `above` at which g', with `kink` for the slope of l1 |w|, is zero.
    double root(double kink, double below, double above) const {
        const double reach = std::max(high, -low), unit = 1 / (width * reach), constant = kink - v;
        double t = std::clamp(0.0, below, above);
        // With x of one sign, g can fall for ever. Then move the scores by at most 1.
        if (l2 == 0 && low == 0 && constant >= 0) return t - 1 / reach;
        if (l2 == 0 && high == 0 && constant <= 0) return t + 1 / reach;
        double stride = unit, last_move = kInfinity<double>;
        for (int iteration = 0; iteration < 300; ++iteration) {
            const Sums s = sums(t);
            const double linear = constant + l2 * (w + t);
            const double up = s.up + std::max(linear, 0.0), down = s.down + std::max(-linear, 0.0);
            if (up == down) break;
            (up > down ? above : below) = t;
            // g' = up - down. Newton's method runs on log(up / down), which is nearly linear.
            const double rate = (width * s.up_rate + (linear > 0 ? l2 : 0)) / up +
                                (width * s.down_rate + (linear > 0 ? 0 : l2)) / down;
            double next = t - std::log(up / down) / rate;
            const bool bracketed = std::isfinite(below) && std::isfinite(above);
            const bool newton = !bisect && next >= below && next <= above && std::isfinite(next) &&
                                (!bracketed || std::abs(next - t) < last_move / 2);
            if (!newton)
                next = bracketed ? (below + above) / 2 : t + (up > down ? -stride : stride);
            stride *= 2;
            last_move = std::abs(next - t);
            t = next;
            // After a Newton step the error is about the step's square.
            if (last_move <= (newton && l2 == 0 ? 1e-7 : 1e-13) * unit + 4e-16 * std::abs(t)) break;
        }
        return t;
    }
};
