// One proximal Newton step of one class against all the others, in float32. It reads only the
// columns of the class's own weights, and the blocks of rows that those touch.
#pragma once

#include "core/views.hpp"
#include "loss/softmax.hpp"
#include "sweep/class_model.hpp"
#include "sweep/normalisers.hpp"

template <class X>
struct SweepData {
    Sparse<X> rows, columns;
    Sparse<double> counts, weights;            // with a row for each class
    const double *l1, *l2, *mean, *deviation;  // per feature; an infinite l1 pins it
    const Index* commonest;                    // the features by falling |mean| / l1
    bool has_intercept;
};

struct Nonzero {
    std::int32_t feature;
    double value, curvature;
};

struct ClassStep {
    std::vector<Nonzero> nonzeros;  // after it
    double gain = 0;                // that its model foresaw
};

// The few rows in which the class is likely, or is seen, are `heavy`, and the model has them as
// they are. The light ones become one mean row and a diagonal.
template <class X>
class alignas(128) ClassStepper {
  public:
    ClassStepper(const SweepData<X>& sweep, const Normalisers& normalisers)
        : change{std::vector<double>(normalisers.size())},
          sweep_(sweep),
          normalisers_(normalisers),
          probability_(normalisers_.size()),
          light_(normalisers_.size()),
          move_(normalisers_.size()),
          place_(normalisers_.size()),
          is_touched_(normalisers_.size() / kBlock),
          is_open_(is_touched_.size()),
          open_(is_touched_.size() + 1),
          estimate_(sweep.columns.rows) {}

    ClassStepper(const ClassStepper&) = delete;

    Change change;  // by the steps so far

    FLATTEN ClassStep step(Index k, double& intercept) {
        open(k, intercept);
        add_violators();
        model_light_rows();
        const double gain = model_.minimise(sweep_.has_intercept);
        for (const Weight& weight : model_.weights)
            if (weight.step != 0) add_column(weight.feature, weight.step);
        const double length = search(gain);
        if (length > 0) intercept += length * model_.intercept_step;
        return {close(length), length > 0 ? length * (2 - length) * gain : 0};
    }

  private:
    using Weight = ClassModel::Weight;

    // A row is heavy at this multiple of the class's mean probability, within these limits.
    static constexpr double kHeavy = 100, kLeastHeavy = 1e-4, kMostLight = 0.02;
    static constexpr double kNear = 0.95;  // of the lasso: such weights often move with the others
    static constexpr double kErrors = 3;   // standard errors that an estimated gradient may lack
    static constexpr Index kRoom = 100;    // for zeros, beside one for each nonzero and each label
    static constexpr double kAmple = 0.6;  // of its foreseen gain: what a step must make
    static constexpr int kMostHalvings = 12;
    static constexpr double kUnderflow = 1e-22;  // about where float32's exp gives zero
    static constexpr float kNotLight = -1;

    template <class Value, class Body>
    static ALWAYS_INLINE void for_row(const Sparse<Value> x, Index j, Body body) {
        for (Index i = x.start[j], end = x.start[j + 1]; i < end; ++i)
            body(x.feature[i], x.values[i]);
    }

    // Calls body(first row), from the given place in the list of open blocks on.
    template <class Body>
    ALWAYS_INLINE void for_blocks(Index first, Body body) const {
        for (Index b = first, end = opened_; b < end; ++b) body(Index(open_[b]) * kBlock);
    }

    void add_column(Index l, double weight) {
        for_row(sweep_.columns, l, [move = move_.data(), w = float(weight)](Index j, X x) {
            move[j] += w * float(x);
        });
    }

    template <class Value>
    void touch(const Sparse<Value>& x, Index i) {
        for_row(x, i,
                [flag = is_touched_.data()](std::uint32_t j, Value) { flag[j / kBlock] = 1; });
    }

    void add_weight(std::int32_t l, double value) {
        model_.weights.push_back({l, value, sweep_.l1[l], sweep_.l2[l]});
        touch(sweep_.columns, l);
    }

    void add_heavy(Index j) {
        light_mass_ -= light_[j];
        place_[j] = std::int32_t(model_.rows.size()), heavy_.push_back(j);
        model_.rows.push_back({light_[j], light_[j] * others(j)});
        light_[j] = kNotLight;
    }

    double others(Index j) const { return std::max(1 - probability_[j], normalisers_.kLeastShare); }

    // The class's expected count in the blocks that are not open.
    double closed_mass() const {
        return normalisers_.factor(intercept_) *
               std::max(normalisers_.background_mass - open_background_, 0.0);
    }

    // Finds the probabilities and the heavy rows.
    void open(Index k, double intercept) {
        k_ = k, intercept_ = intercept, opened_ = 0,
        light_mass_ = light_squares_ = open_background_ = 0;
        heavy_.clear(), model_.terms.clear(), model_.weights.clear();
        model_.rows.assign(1, {});  // the light rows' mean
        for_row(sweep_.weights, k,
                [&](std::int32_t l, double value) { add_weight(l, value), add_column(l, value); });
        double total = 0;
        for_row(sweep_.counts, k, [&](Index, double count) { total += count; });
        cut_ = float(std::clamp(kHeavy * total / normalisers_.total_mass, kLeastHeavy, kMostLight));
        touch(sweep_.counts, k);
        open_touched_blocks();
        for_row(sweep_.counts, k, [&](Index j, double count) {
            if (light_[j] != kNotLight) add_heavy(j);
            ClassModel::Row& row = model_.rows[place_[j]];
            const double log_expected = std::log(row.residual + kUnderflow * count);
            row.curvature = label_curvature(log_expected, count) * others(j);
            row.residual -= count;
        });
    }

    void open_touched_blocks() {
        const Index first = opened_;
        for (Index b = 0, end = Index(is_open_.size()), size = first; b < end; ++b)
            open_[size] = std::int32_t(b), opened_ = size += is_touched_[b] > is_open_[b];
        Lanes light{}, squares{}, background{};
        for_blocks(first, [&](Index j) {
            const Lanes score = load(&move_[j]) + float(intercept_),
                        mass = load(&normalisers_.mass[j]);
            const Lanes p = bounded_exp(score - load(&normalisers_.log[j]));
            is_open_[j / kBlock] = 1;
            store(&move_[j], Lanes{}), store(&probability_[j], p), store(&light_[j], mass * p);
            light += mass * p, background += mass * load(&normalisers_.background[j]);
            squares += p > cut_ ? Lanes{} : mass * p * mass * p;
            unsigned lanes = lanes_above<float>(mass * p, mass * cut_);
            for (; lanes; lanes &= lanes - 1) add_heavy(j + __builtin_ctz(lanes));
        });
        light_mass_ += sum_lanes<float>(light), open_background_ += sum_lanes<float>(background);
        light_squares_ += sum_lanes<float>(squares);
    }

    // The zeros whose gradients seem the largest, if the light rows are like any others.
    void add_violators() {
        const double light = std::max(light_mass_, 0.0) + closed_mass();
        const double margin = kErrors * std::sqrt(light_squares_);
        const SweepData<X>& sweep = sweep_;
        float* const estimate = estimate_.data();
        for (const Index j : heavy_)
            for_row(sweep.rows, j, [=, r = float(model_.rows[place_[j]].residual)](Index l, X x) {
                estimate[l] += r * float(x);
            });
        std::vector<std::pair<float, std::int32_t>> violators;
        const auto examine = [&](std::int32_t l, X) {
            const double size = std::abs(std::exchange(estimate[l], NAN) + light * sweep.mean[l]);
            if (size + margin * sweep.deviation[l] > kNear * sweep.l1[l])
                violators.emplace_back(-size / sweep.l1[l], l);
        };
        const Index* const end = std::partition_point(
            sweep.commonest, sweep.commonest + sweep.columns.rows,
            [&](Index l) { return light * std::abs(sweep.mean[l]) >= kNear * sweep.l1[l]; });
        const auto for_met = [&](auto body) {
            for (const Index j : heavy_) for_row(sweep.rows, j, body);
            for (const Index* l = sweep.commonest; l < end; ++l) body(std::int32_t(*l), X(0));
        };
        for (const Weight& weight : model_.weights)
            estimate[weight.feature] = NAN;  // as if examined
        for_met(examine);
        for_met([=](Index l, X) { estimate[l] = 0; });
        for (const Weight& weight : model_.weights) estimate[weight.feature] = 0;

        const Index labels = sweep.counts.start[k_ + 1] - sweep.counts.start[k_];
        const Index room = Index(model_.weights.size()) + labels + kRoom;
        const auto last = violators.begin() + std::min<Index>(room, violators.size());
        std::partial_sort(violators.begin(), last, violators.end());
        for (auto each = violators.begin(); each < last; ++each) add_weight(each->second, 0);
        open_touched_blocks();
    }

    // Also lists each column's values in the heavy rows.
    void model_light_rows() {
        const double mass = std::max(light_mass_, 0.0) + closed_mass() + kUnderflow;
        model_.rows[0] = {mass, mass};
        const float* const light = light_.data();
        for (Weight& weight : model_.weights) {
            weight.first_term = Index(model_.terms.size());
            double sum = 0, square = 0;
            for_row(sweep_.columns, weight.feature, [&](Index j, double x) {
                if (light[j] == kNotLight) model_.terms.push_back({place_[j], float(x)});
                else sum += light[j] * x, square += light[j] * x * x;
            });
            model_.terms.push_back({0, float(sum / mass)});
            weight.end_term = Index(model_.terms.size());
            weight.extra = std::max(square - sum * sum / mass, 0.0);
        }
    }

    // Halves the step until the objective falls enough. Leaves the rows' changes in `share_`.
    double search(double gain) {
        const double shift = model_.intercept_step;
        double length = 1;
        for (int halvings = 0; halvings <= kMostHalvings; ++halvings, length /= 2) {
            Lanes rises{};
            for_blocks(0, [&](Index j) {
                const Lanes move = float(length) * (load(&move_[j]) + float(shift));
                const Lanes share = load(&probability_[j]) * (bounded_exp(move) - 1);
                store(&share_[j], share);
                rises += load(&normalisers_.mass[j]) * normalisers_.log_of_rise(share);
            });
            // The logarithm is below its tangent, which serves for the closed blocks.
            double rise = sum_lanes<float>(rises) + closed_mass() * std::expm1(length * shift);
            for (const Weight& weight : model_.weights) rise += weight.penalty_rise(length);
            for_row(sweep_.counts, k_, [&](Index j, double count) {
                rise -= count * std::min<double>(length * (move_[j] + shift), kMostExponent);
            });
            if (-rise > kAmple * length * gain) return length;
        }
        return 0;
    }

    std::vector<Nonzero> close(double length) {
        if (length > 0) {
            const double rise =
                normalisers_.factor(intercept_) * std::expm1(length * model_.intercept_step);
            const double factor = Change::on_grid(rise);
            change.factor += factor;
            for_blocks(0, [&](Index first) {
                for (Index j = first; j < first + kBlock; ++j)
                    change.rows[j] +=
                        Change::on_grid(share_[j] - factor * normalisers_.background[j]);
            });
        }
        for_blocks(0, [&](Index j) {
            store(&move_[j], Lanes{}), is_touched_[j / kBlock] = is_open_[j / kBlock] = 0;
        });
        std::vector<Nonzero> nonzeros;
        for (const Weight& weight : model_.weights)
            if (const double value = weight.value + (length > 0 ? length * weight.step : 0))
                nonzeros.push_back({weight.feature, value, weight.curvature});
        return nonzeros;
    }

    const SweepData<X> sweep_;
    const Normalisers& normalisers_;
    // By row, in the open blocks: `light_` has the light rows' expected counts, and `place_` the
    // heavy rows' places in the model. `move_` is zero between uses.
    std::vector<float> probability_, light_, move_;
    std::vector<float>& share_ = light_;  // its memory serves again, once the model is made
    std::vector<std::int32_t> place_;
    std::vector<std::uint8_t> is_touched_, is_open_;  // by block
    std::vector<std::int32_t> open_;
    std::vector<float> estimate_;  // by feature, and zero between uses
    // Of the present class.
    ClassModel model_;
    std::vector<Index> heavy_;
    Index k_ = 0, opened_ = 0;
    double intercept_ = 0, light_mass_ = 0, light_squares_ = 0, open_background_ = 0;
    float cut_ = 0;
};
