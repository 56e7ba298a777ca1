// Preconditioned conjugate gradients on a model, from its current step and residual.
#pragma once

#include "newton/model.hpp"

// Where the model is quadratic throughout.
template <class T>
struct Everywhere {
    Model<T>& model;

    const T* scale() const { return model.metric.diagonal; }
    bool is_balanced(Index l) const { return model.is_balanced(l); }
    double bend() { return 0; }
    double admit(double length, double, double) { return length; }
    bool is_interrupted() { return model.renew_metric(); }
};

struct Progress {
    double gain = 0;
    double left = 1;  // the share of the squared residual
    bool solved = false;
};

// `region` adds its own curvature to the image of each direction, and may cut a step short, which
// ends the run. So does leaving a share `tolerance` of the squared residual.
template <class T, class Region>
Progress conjugate_gradients(Model<T>& model, Region& region, double tolerance) {
    T *const r = model.residual, *const p = model.direction, *const z = model.image;
    double* const step = model.request.step;
    Progress progress;
    double first = 0, last = 0, latest_gain = 0;
    for (Index i = 0;; ++i) {
        const double energy = model.metric.solve(r, z, region.scale(),
                                                 [&](Index l) { return region.is_balanced(l); });
        first = i ? first : energy;
        progress.left = energy / first;
        // A small residual can hide a flat direction, so the gains must have died down too (Nash).
        const bool calm =
            double(i) * latest_gain <= progress.gain / 2 || progress.left <= tolerance * tolerance;
        // A metric that is far too soft in one direction inflates the first residual.
        const bool small = progress.left <= tolerance * model.strictness(progress.gain) &&
                           energy / 2 <= progress.gain;
        progress.solved = !(energy > 0) || (small && calm);
        if (progress.solved || model.is_exhausted() || (i % 8 == 7 && region.is_interrupted()))
            return progress;
        const T momentum = i ? T(energy / last) : 0;
        model.at.sum([&](Index begin, Index end) {
            for (Index e = begin; e < end; ++e) p[e] = z[e] + (momentum ? momentum * p[e] : 0);
            return 0;
        });
        const double quadratic = model.multiply(), curvature = quadratic + region.bend();
        if (!(curvature > 0)) return progress;
        const double length = region.admit(energy / curvature, energy, curvature);
        model.at.sum([&](Index begin, Index end) {
            axpy(step + begin, length, p + begin, end - begin);
            axpy(r + begin, T(-length), z + begin, end - begin);
            return 0;
        });
        progress.gain += latest_gain = length * (energy - length * curvature / 2);
        if (length < energy / curvature) return progress;
        last = energy;
    }
}

template <class T>
void minimise_smooth(Model<T>& model) {
    Everywhere<T> everywhere{model};
    for (double tolerance = model.request.tolerance;;) {
        const Index renewals = model.renewals;
        const Progress progress = conjugate_gradients(model, everywhere, tolerance);
        model.outcome.gain += progress.gain, model.outcome.solved = progress.solved;
        if (model.renewals == renewals) return;
        tolerance = std::min(tolerance / progress.left, std::sqrt(model.request.tolerance));
    }
}
