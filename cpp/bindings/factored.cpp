// The factored solver: a whole path in one call.
#include "bindings/bindings.hpp"
#include "factored/held_out.hpp"
#include "factored/points.hpp"
#include "factored/solver.hpp"

namespace {

constexpr Index kFewIterations = 100;  // an old Hessian may take half as many

nb::tuple to_python(Points points) {
    return nb::make_tuple(to_numpy(std::move(points.starts)), to_numpy(std::move(points.keys)),
                          to_numpy(std::move(points.values)),
                          to_numpy(std::move(points.intercepts)));
}

// The history of each point, and the limits on it.
//
// `attend(points done, objective, left, weights)` says whether to go on. It is called with each
// entry if the fit `is_watched`, and otherwise now and then, which lets Python see Ctrl-C.
struct Journal {
    static constexpr double kPatience = 0.1;  // seconds

    const Design& design;
    const Index scores, max_iter;
    const double max_time;
    const nb::callable& attend;
    const bool is_watched;

    const Pool::Clock::time_point began = Pool::Clock::now();
    std::vector<Index> starts{0};
    std::vector<double> objectives{}, seconds{};
    Weights best{};  // at this point: a stage need not lower its objective
    double attended = 0;

    bool record(double objective, double left, const Weights& weights) {
        const Index iteration = Index(objectives.size()) - starts.back();
        const bool is_best = iteration == 0 || objective <= objectives.back();
        if (is_best) best = weights;
        objectives.push_back(is_best ? objective : objectives.back());
        seconds.push_back(std::chrono::duration<double>(Pool::Clock::now() - began).count());
        const bool is_due = is_watched || seconds.back() > attended + kPatience;
        return (!is_due || report(left)) && iteration < max_iter && seconds.back() < max_time;
    }

    bool report(double left) {
        Points current;
        current.add(best, design, scores), attended = seconds.back();
        nb::gil_scoped_acquire gil;
        [[maybe_unused]] const SubnormalMode<false> as_python_expects;
        return nb::cast<bool>(
            attend(starts.size() - 1, objectives.back(), left, to_python(std::move(current))));
    }
};

// Solves at each of the falling `alphas`, which multiply l1 and l2, until it declines one. That one
// is then the last point, with its best weights, a gap of NaN, and losses that mean nothing. Any
// `other` rows are held out. Last come the counts of passes, of Hessians and of products with all
// of X.
nb::tuple factored(const Matrix& matrix, const Owned<Targets>& targets, In<double> centre,
                   In<double> scale, bool has_intercept, In<double> l1, In<double> l2,
                   std::optional<In<Index>> group, std::optional<In<double>> low,
                   std::optional<In<double>> high, In<Index> keys, In<double> values,
                   In<double> alphas, double tol, double aim, Index most_weights,
                   Index likely_weights, Index max_iter, double seconds, nb::callable attend,
                   bool is_watched, const Matrix* other, const Owned<Targets>* other_targets,
                   Workspace& workspace) {
    const Index d = matrix.features(), scores = targets.view.scores;
    require(length(centre) == d && length(scale) == d && length(l1) == d && length(l2) == d &&
                (!group || length(*group) == d) && length(values) == length(keys) + scores &&
                length(alphas) > 0,
            "the arrays do not match the matrix");
    require(
        !other || (other->features() == d && other_targets && other_targets->view.scores == scores),
        "the held-out rows do not match the matrix");
    const Bounds bounds = bounds_of(low, high, {nullptr, nullptr, d, scores});
    Design design(matrix.view, centre.data(), targets.view.mass, workspace.threads);
    Journal journal{design, scores, max_iter, seconds, attend, is_watched};
    Points points;
    std::vector<double> objectives, gaps, losses, other_losses;
    Index passes, hessians, scans;
    {
        Computing computing(workspace);
        Loss loss(design, targets.view, workspace.threads);
        std::optional<HeldOut> held_out;
        if (other)
            held_out.emplace(other->view, other_targets->view, centre.data(), workspace.threads);
        Penalty penalty({l1.data(), l2.data(), scale.data(), data_or_null(group), bounds}, d,
                        alphas.data()[0]);
        Solver solver(design, loss, penalty,
                      in_play(design, penalty, scores, has_intercept, keys.data(), values.data(),
                              length(keys)),
                      {tol, aim, most_weights, likely_weights, max_iter < kFewIterations},
                      [&](double objective, double left, const Weights& weights) {
                          return journal.record(objective, left, weights);
                      });
        for (Index i = 0, last = length(alphas) - 1; i <= last; ++i) {
            gaps.push_back(solver.solve(alphas.data()[i], alphas.data()[std::min(i + 1, last)]));
            const bool is_proven = gaps.back() >= 0;
            points.add(is_proven ? solver.weights() : journal.best, design, scores);
            objectives.push_back(is_proven ? solver.objective() : journal.objectives.back());
            losses.push_back(solver.loss());
            if (held_out) other_losses.push_back(held_out->mean_loss(solver.weights()));
            journal.starts.push_back(Index(journal.objectives.size()));
            if (!is_proven) break;
        }
        passes = loss.passes, hessians = loss.anchors, scans = design.products;
    }
    return nb::make_tuple(
        to_python(std::move(points)), to_numpy(std::move(objectives)), to_numpy(std::move(gaps)),
        to_numpy(std::move(losses)), to_numpy(std::move(other_losses)),
        to_numpy(std::move(journal.starts)), to_numpy(std::move(journal.objectives)),
        to_numpy(std::move(journal.seconds)), nb::make_tuple(passes, hessians, scans));
}

}  // namespace

void bind_factored(nb::module_& module) {
    using namespace nb::literals;
    module.def("factored", factored, "matrix"_a, "targets"_a, "centre"_a, "scale"_a,
               "has_intercept"_a, "l1"_a, "l2"_a, "group"_a.none(), "low"_a.none(), "high"_a.none(),
               "keys"_a, "values"_a, "alphas"_a, "tol"_a, "aim"_a, "most_weights"_a,
               "likely_weights"_a, "max_iter"_a, "seconds"_a, "attend"_a, "is_watched"_a,
               "other"_a.none(), "other_targets"_a.none(), "workspace"_a);
}
