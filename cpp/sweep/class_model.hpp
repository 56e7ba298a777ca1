// The quadratic model of one class's step under a lasso, and its minimisation. A small class's
// stays in cache. The columns are centred against the intercept, without being changed.
#pragma once

#include <cmath>
#include <vector>

#include "core/simd.hpp"

struct ClassModel {
    struct Row {
        double residual, curvature;
        double move = 0;  // of its score, apart from the intercept's
    };

    struct Term {
        std::int32_t row;
        float value;
    };

    struct Weight {
        std::int32_t feature;
        double value, l1, l2;
        double extra = 0;  // curvature that the rows lack
        Index first_term = 0, end_term = 0;
        double slope = 0, mean = 0, curvature = 0, step = 0;

        double penalty_rise(double length) const {
            const double move = length * step;
            return l1 * (std::abs(value + move) - std::abs(value)) + l2 * move * (value + move / 2);
        }
    };

    std::vector<Row> rows;
    std::vector<Term> terms;
    std::vector<Weight> weights;
    double intercept_step = 0;

    // By coordinate descent. Returns the model's fall.
    double minimise(bool has_intercept) {
        double intercept_slope = 0, total = 0;
        for (const Row& row : rows) intercept_slope += row.residual, total += row.curvature;
        const double give = has_intercept ? 1 / total : 0;  // the intercept's inverse curvature
        for (Weight& weight : weights) centre(weight, intercept_slope, total, give);
        double gain = 0, response = 0;  // the latter is the rows' curvatures times their moves
        const Index cycles = kUsualCycles + kFreeTerms / Index(terms.size() + 1);
        for (Index cycle = 0; cycle < cycles; ++cycle) {
            const double before = gain;
            for (Weight& weight : weights) gain += descend(weight, response, total);
            if (!(gain - before > kCalm * gain)) break;
        }
        intercept_step = -(intercept_slope + response) * give;
        return gain + intercept_slope * intercept_slope * give / 2;
    }

  private:
    // A small class needs more cycles, since its rare words differ only in the light rows.
    static constexpr Index kUsualCycles = 20, kFreeTerms = 100'000;
    static constexpr double kCalm = 1e-4;    // of the gain: the most that the last cycle adds
    static constexpr double kJitter = 1e-6;  // of a curvature, for the rounding of float32

    template <class Body>
    ALWAYS_INLINE void for_terms(const Weight& weight, Body body) {
        for (Index t = weight.first_term; t < weight.end_term; ++t)
            body(rows[terms[t].row], double(terms[t].value));
    }

    void centre(Weight& weight, double intercept_slope, double total, double give) {
        double slope = 0, sum = 0, square = 0;
        for_terms(weight, [&](const Row& row, double x) {
            slope += row.residual * x, sum += row.curvature * x, square += row.curvature * x * x;
        });
        weight.mean = sum * give;
        weight.slope = slope + weight.l2 * weight.value - weight.mean * intercept_slope;
        weight.extra += weight.l2 + kJitter * square + 1e-100;
        weight.curvature = std::max(square - weight.mean * weight.mean * total, 0.0) + weight.extra;
    }

    double descend(Weight& weight, double& response, double total) {
        double slope = weight.slope + weight.extra * weight.step - weight.mean * response;
        for_terms(weight, [&](const Row& row, double x) { slope += row.curvature * row.move * x; });
        const double from = weight.value + weight.step, force = from * weight.curvature - slope;
        if (from == 0 && std::abs(force) <= weight.l1) return 0;
        const double to = (force - std::clamp(force, -weight.l1, weight.l1)) / weight.curvature;
        const double move = to - from;
        weight.step = to - weight.value, response += move * weight.mean * total;
        for_terms(weight, [&](Row& row, double x) { row.move += move * x; });
        return weight.l1 * (std::abs(from) - std::abs(to)) -
               move * (slope + weight.curvature * move / 2);
    }
};
