// The model of one Newton step d from weights w: g'd + d'(H + damping) d / 2 + penalty(w + d).
// A smooth one is minimised by conjugate gradients. With norms or bounds, these run on the weights
// that neither holds, in turns with proximal steps that decide which those are.
#pragma once

#include "curvature/metric.hpp"
#include "penalty/norms.hpp"

struct Request {
    const double *weights, *gradient;  // the latter of the loss alone
    double radius;      // the most that one weight's step may move a score on its own
    double ridge;       // more damping, for each squared unit of such a move
    double tolerance;   // the share of the squared residual that may be left
    double usual_gain;  // beyond this, the tolerance tightens in proportion
    double seconds;
    double* step;
    double* leverage;  // for the next sample, or null
    // The Hessian's diagonal less the sample's, or null. Columns that share their sampled rows are
    // told apart only by a great many small entries, of which a sample may have none.
    const double* lacking;
};

struct Outcome {
    double gain = 0;      // the fall of the model
    bool solved = false;  // to the tolerance
    double pivot = 1;     // the least in the metric
    Index products = 0;
};

template <class T>
class Model {
  public:
    using Real = T;

    Model(const Coordinates& at, const Strengths& penalty, const double* centre,
          Workspace& workspace)
        : at(at),
          penalty(penalty),
          is_smooth(!penalty.bounds && std::all_of(penalty.l1, penalty.l1 + at.support.features,
                                                   [](double l1) { return l1 == 0; })),
          metric(at),
          extra(at.size()),
          residual(at.size()),
          direction(at.size()),
          image(at.size()),
          slope(is_smooth ? 0 : at.size()),
          centre_(centre),
          workspace_(workspace),
          n_(at.support.weights()),
          m_(at.support.scores) {
        if (!penalty.bounds) return;
        limits.resize(at.size());
        for (Index l = 0; l < at.support.features; ++l)
            at.support.for_feature(l, [&](Index e, Index k) { limits[e] = penalty.bounds(l, k); });
    }

    const Coordinates at;
    const Strengths penalty;
    const bool is_smooth;
    Metric<T> metric;
    const Vector<T> extra;  // the ridge and the damping
    const Vector<T> residual, direction, image;
    std::vector<double> slope;     // of the smooth part at the step, kept only beside norms
    std::vector<Interval> limits;  // of each coordinate, if there are bounds
    Request request{};
    Outcome outcome;
    Index renewals = 0;    // of the metric
    double stiffness = 1;  // the multiple of the metric that proximal steps use

    // Until `close`, the step and all vectors are for columns from which the centre was taken.
    void open(Hessian<T>& hessian, const Request& next) {
        hessian_ = &hessian, request = next, outcome = {}, is_fresh_ = false;
        began_ = Pool::Clock::now();
        prepare();
        renew_metric();
    }

    Outcome close() {
        double* step = request.step;
        for (Index l = 0; l < at.support.features; ++l)
            if (centre_[l] != 0)
                at.support.for_feature(
                    l, [&](Index e, Index k) { step[n_ + k] -= centre_[l] * step[e]; });
        outcome.pivot = has_run_out_of_digits() ? 0 : metric.least_pivot();
        last_work_ = double(outcome.products) * product_cost() + (outcome.solved ? 0 : last_work_);
        for (const Vector<T>* each :
             {&extra, &residual, &direction, &image, &metric.mean, &metric.diagonal})
            each->vacate();
        workspace_.vacate();
        return outcome;
    }

    // H times the step, for the columns as they are, and each entry's rise under it.
    void image_of_step(double* out, double* rises) {
        std::copy_n(request.step, at.size(), static_cast<T*>(direction));
        hessian_->multiply(direction, image, rises);
        std::copy_n(static_cast<T*>(image), at.size(), out);
        for (Index l = 0; l < at.support.features; ++l)
            at.support.for_feature(l,
                                   [&](Index e, Index k) { out[e] += centre_[l] * out[n_ + k]; });
    }

    double strictness(double gain) const { return std::min(request.usual_gain / gain, 1.0); }
    double point(Index e) const { return request.weights[e] + request.step[e]; }
    bool is_held(Index e) const {
        return !limits.empty() && limits[e].holds(request.weights[e], request.step[e]);
    }
    double product_cost() const {
        return hessian_->cost() + (is_smooth ? 10 : 40) * double(at.size()) + 5e3;
    }

    // Whether the optimum has the feature's weights at sum zero, unless a bound holds one.
    bool is_balanced(Index l) const {
        return at.support.begin(l + 1) - at.support.begin(l) == m_ &&
               (penalty.grouped || penalty.l1[l] == 0);
    }

    bool is_exhausted() {
        const std::chrono::duration<double> seconds = Pool::Clock::now() - began_;
        return Pool::cancelled() || outcome.products >= kMostProducts || has_run_out_of_digits() ||
               seconds.count() > request.seconds;
    }

    // image = (H + ridge + damping) direction. Returns direction' image.
    double multiply() {
        hessian_->multiply(direction, image);
        ++outcome.products, ++products_since_renewal_;
        const T* __restrict v = direction, * __restrict extra = this->extra;
        T* __restrict image = this->image;
        return at.sum([&](Index begin, Index end) {
            for (Index e = begin; e < end; ++e) image[e] += extra[e] * v[e];
            return dot<T>(v + begin, image + begin, end - begin);
        });
    }

    // Rent or buy: a metric is renewed once the products since the last have cost as much as it
    // did, and may then cost about as much as the products of one step. Returns whether it was.
    bool renew_metric(bool is_unfit = false) {
        const double spent = double(products_since_renewal_) * product_cost() + kFreeCycles;
        const double last = renewals || is_smooth ? last_work_ / product_cost() : kUsualProducts;
        const double products = std::max(last, double(outcome.products));
        // By kind of shape, in products. Partial blocks do much for a proximal step, and for
        // conjugate gradients only where the diagonal proves slow. The whole Hessian's gain over
        // its blocks is the least sure.
        const double complete = std::max(10.0, 2 * products);
        const double allowed[] = {0, is_smooth ? (products - 20) / 2 : std::max(4.0, products / 2),
                                  complete, complete * 0.4};
        if (renewals && metric.shape.cost > spent && !is_unfit) return false;
        Shape shape;
        for (const Shape& next : metric.shapes(*hessian_))
            if (shape = next; next <= metric.shape ||
                              next.cost <= allowed[next.kind] * product_cost() + kFreeCycles)
                break;
        if (renewals && shape <= metric.shape && (is_fresh_ || (shape.cost > spent && !is_unfit)))
            return false;
        metric.build(shape, *hessian_, this->extra, is_smooth, workspace_);
        ++renewals, is_fresh_ = true, products_since_renewal_ = 0, stiffness = 1;
        return true;
    }

  private:
    static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
    // Of the diagonal, so that a singular model has a minimum. Float32 never solves that closely.
    static constexpr T kJitter = sizeof(T) == 8 ? 64 * kEpsilon : 0;
    static constexpr Index kMostProducts = 500;   // for one step; the next goes on from there
    static constexpr double kFreeCycles = 3e5;    // about what Python adds to a step
    static constexpr double kUsualProducts = 10;  // of the first step on a working set
    // Damping fades out where a weight's own curvature is this many times what the radius needs.
    static constexpr double kFade = 4;
    // What the next sample may count on, beside the ridge: this share of the damping; this much of
    // l1 times the reach, which a moving weight soon has; and this share of the whole curvature.
    static constexpr double kLastingDamping = 0.3, kLassoCurvature = 0.05, kLeastCurvature = 1e-8;

    // The Hessian's own factor solves a model in a few products, unless float32 has spoilt it.
    bool has_run_out_of_digits() const {
        return sizeof(T) == 4 && metric.shape.exact && is_fresh_ && products_since_renewal_ > 20;
    }

    // Sets the residual to minus the shortest subgradient at d = 0. Returns its size beside the
    // norms' strengths, at most 1.
    double find_slope() {
        const double *w = request.weights, *g = request.gradient;
        T* r = residual;
        const double *intercept_slope = g + n_, has_intercept = at.intercept;
        for (Index e = n_; e < n_ + m_; ++e) r[e] = T(-has_intercept * g[e]);
        if (is_smooth) {
            at.for_features([&](Index l, int) {
                const double l2 = penalty.l2[l], centre = centre_[l];
                at.support.for_feature(l, [&](Index e, Index k) {
                    r[e] = T(centre * intercept_slope[k] - g[e] - l2 * w[e]);
                });
            });
            return 0;
        }
        for (Index e = n_; e < n_ + m_; ++e) slope[e] = has_intercept * g[e];
        for (Index l = 0; l < at.support.features; ++l)
            at.support.for_feature(l, [&](Index e, Index k) {
                slope[e] = g[e] + penalty.l2[l] * w[e] - centre_[l] * intercept_slope[k];
            });
        const auto unless_blocked = [&](Index e, double force) {
            return !limits.empty() && limits[e].blocks(w[e], force) ? 0 : force;
        };
        double unrest = 0, groups = 0;
        for (Index l = 0; l < at.support.features; l = penalty.end(l))
            for_groups(at.support, penalty, l, [&](Group group) {
                const Index first = group.first, end = first + group.size;
                const double radius = norm(w + first, group.size);
                const double bend = radius > 0 ? group.strength / radius : 0;
                double square = 0;
                for (Index e = first; e < end; ++e) {
                    const double force = unless_blocked(e, -slope[e] - bend * w[e]);
                    r[e] = T(force), square += force * force;
                }
                double size = std::sqrt(square);
                if (radius == 0) {
                    const double excess = size > group.strength ? 1 - group.strength / size : 0;
                    for (Index e = first; e < end; ++e) r[e] *= T(excess);
                    size *= excess;
                }
                if (group.strength > 0) unrest += std::min(size / group.strength, 1.0), ++groups;
            });
        return unrest / std::max(groups, 1.0);
    }

    // The slope at d = 0, the metric's diagonal, the damping and the next sample's leverages.
    void prepare() {
        const Support& support = at.support;
        T *const mean = metric.mean, *const diagonal = metric.diagonal, *const extra = this->extra,
                 *const residual = this->residual;
        const double* g = request.gradient;
        hessian_->moments(diagonal, true);
        if (at.intercept) hessian_->moments(mean, false);
        std::vector<T> inverse(m_), intercept_slope(m_);
        double curvature = 0;
        for (Index k = 0; k < m_; ++k) {
            curvature += diagonal[n_ + k];
            if (diagonal[n_ + k] > Metric<T>::kTiny) inverse[k] = 1 / diagonal[n_ + k];
            if (at.intercept) intercept_slope[k] = T(g[n_ + k]);
        }
        const double unrest = find_slope();
        T* const leverage = image;
        at.for_features([&](Index l, int) {
            const double l1 = penalty.l1[l], reach = at.reach[l];
            const double l2 = penalty.l2[l] + request.ridge * reach * reach;
            const T usual =
                T(l2 + kLassoCurvature * l1 * reach + kLeastCurvature * curvature * reach * reach) +
                Metric<T>::kTiny;
            const T pinned = reach > 0 ? 0 : kInfinity<T>, per_slope = T(reach / request.radius);
            const T least = T(l2 + unrest * l1 * per_slope) + Metric<T>::kTiny;
            support.for_feature(l, [&](Index e, Index k) {
                const T sum = mean[e], centred = sum * inverse[k];
                const T own = larger(diagonal[e] - centred * sum, T(8 * kEpsilon) * diagonal[e]);
                const T lacking = request.lacking ? larger(T(request.lacking[e]), T(0)) : 0;
                const T jitter = kJitter * diagonal[e] + lacking;
                const T push =
                    residual[e] == 0 ? 0 : std::abs(residual[e] + centred * intercept_slope[k]);
                const T needed = push * per_slope;
                mean[e] = centred;
                extra[e] =
                    least + jitter + needed * smaller(T(kFade) * needed / (own + least), T(1));
                leverage[e] =
                    T(1) / (diagonal[e] + lacking + usual + T(kLastingDamping) * needed + pinned);
                diagonal[e] = own + extra[e] + pinned;
            });
        });
        // A sample may lack a rare class altogether.
        const double unsampled =
            request.leverage ? curvature / double(hessian_->entries.size() + 1) : 0;
        for (Index k = 0, e = n_; k < m_; ++k, ++e) {
            if (request.leverage)
                request.leverage[e] =
                    diagonal[e] + (request.lacking ? std::max(request.lacking[e], 0.0) : 0);
            // An intercept may rightly move far against its weights, so it gets only what it lacks.
            const double needed =
                (std::abs(intercept_slope[k]) + (inverse[k] > 0 ? 0 : unsampled)) / request.radius;
            extra[e] = T(std::max(needed - diagonal[e] / kFade, 0.0)) + kJitter * diagonal[e] +
                       Metric<T>::kTiny;
            diagonal[e] = at.intercept ? diagonal[e] + extra[e] : kInfinity<T>;
        }
        if (request.leverage) level_leverages(curvature);
        std::fill_n(request.step, at.size(), 0.0);
    }

    // Columns' own scales say little of the leverage where they are correlated, so every entry gets
    // some of its class's average too. On entry the intercepts' places hold the classes'
    // curvatures.
    void level_leverages(double curvature) {
        const Support& support = at.support;
        const T *diagonal = metric.diagonal, *extra = this->extra;
        double* leverage = request.leverage;
        std::vector<double> freedom(m_, 1);
        for (Index e = 0; e < n_; ++e) leverage[e] = image[e];
        for (Index l = 0; l < support.features; ++l)
            if (at.reach[l] > 0)
                support.for_feature(l, [&](Index e, Index k) {
                    freedom[k] += leverage[e] * (diagonal[e] - extra[e]);
                });
        for (Index k = 0; k < m_; ++k)
            leverage[n_ + k] =
                (1 + freedom[k] / 4) /
                (leverage[n_ + k] + 1e-3 * curvature / double(m_) + Metric<T>::kTiny);
    }

    const double* const centre_;
    Workspace& workspace_;
    const Index n_, m_;  // weights and scores
    Hessian<T>* hessian_ = nullptr;
    Pool::Clock::time_point began_;
    double last_work_ = 0;  // the cycles of the last step's products, roughly
    Index products_since_renewal_ = 0;
    bool is_fresh_ = false;  // the metric is of this step's Hessian
};
