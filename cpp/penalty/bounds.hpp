// Limits on the weights, which always allow zero.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/views.hpp"

struct Interval {
    double low = -kInfinity<double>, high = kInfinity<double>;

    bool is_endless() const { return std::isinf(low) && std::isinf(high); }
    double clip(double x) const { return std::clamp(x, low, high); }
    double towards(double direction) const { return direction > 0 ? high : low; }
    // Whether a move from x in this direction would leave at once.
    bool blocks(double x, double direction) const { return direction > 0 ? x >= high : x <= low; }

    // Whether from + step is at an end, as far as the rounding of that sum shows.
    bool holds(double from, double step) const {
        const double x = from + step;
        return std::min(x - low, high - x) <= kRounding * (std::abs(from) + std::abs(x));
    }

    // The end that holds from + step, or else that sum.
    double snap(double from, double step = 0) const {
        const double x = from + step;
        return !holds(from, step) ? x : x - low < high - x ? low : high;
    }

  private:
    static constexpr double kRounding = 4 * std::numeric_limits<double>::epsilon();
};

// Tables with a row for each feature, and one column or one for each score.
struct Bounds {
    const double *low = nullptr, *high = nullptr;
    Index width = 1;

    explicit operator bool() const { return low; }
    Interval operator()(Index l, Index k) const {
        const Index at = l * width + (width > 1 ? k : 0);
        return {low[at], high[at]};
    }
};

// The nearest to `shift` that can be taken off all m weights of feature l.
template <class Point>
double allowed_shift(const Bounds& bounds, Index l, Index m, Point w, double shift) {
    Interval allowed;
    for (Index k = 0; bounds && k < m; ++k) {
        allowed.low = std::max(allowed.low, std::min(w(k) - bounds(l, k).high, 0.0));
        allowed.high = std::min(allowed.high, std::max(w(k) - bounds(l, k).low, 0.0));
    }
    return allowed.clip(shift);
}
