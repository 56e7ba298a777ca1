// Kernels that work column by column.
#include "bindings/bindings.hpp"
#include "curvature/row_products.hpp"
#include "loss/scan.hpp"
#include "loss/summary.hpp"
#include "paper/piano.hpp"

namespace {

// The rows of `out` become each column's mean, variance, and least and largest value.
void summary(const Matrix& matrix, In<double> weights, Out<double> out, Workspace& workspace) {
    const Index d = matrix.features();
    require(length(out) == 4 * d && length(weights) == matrix.rows(),
            "the arrays do not match the matrix");
    std::vector<double> mass(weights.data(), weights.data() + length(weights));
    const Index heaviest = std::max_element(mass.begin(), mass.end()) - mass.begin();
    for (double& each : mass) each /= weights.data()[heaviest];  // weights may be of any size
    Computing computing(workspace);
    std::visit([&](const auto& x) { summarise(x, mass, heaviest, workspace.threads, out.data()); },
               matrix.view);
}

// The largest value less the smallest, or zero if that is only rounding error.
nb::object spread(In<double> low, In<double> high) {
    constexpr double kRoundings = 8;  // by which a sum of a few numbers may miss its exact value
    require(length(low) == length(high), "the extremes do not match");
    std::vector<double> spreads(length(low));
    for (Index l = 0; l < length(low); ++l) {
        const double a = low.data()[l], b = high.data()[l];
        const bool was_single = b - a < 1 && float(a) == a && float(b) == b;
        const double epsilon = was_single ? std::numeric_limits<float>::epsilon()
                                          : std::numeric_limits<double>::epsilon();
        spreads[l] = b - a > kRoundings * epsilon * std::max(b, -a) ? b - a : 0;
    }
    return to_numpy(std::move(spreads));
}

// Of a dense matrix. Only the lower triangle of `out` means anything.
void row_products(const Matrix& matrix, In<double> centre, In<double> factor, Out<double> out,
                  Workspace& workspace) {
    const Index n = matrix.rows(), d = matrix.features();
    require(length(centre) == d && length(factor) == d && length(out) == n * n,
            "the arrays do not match the matrix");
    Computing computing(workspace);
    // Each thread has sums of its own, which together are no larger than X.
    const int parts = threads_for(double(n * n) * double(d) / 8,
                                  int(std::clamp<Index>(d / n, 1, workspace.threads)));
    const auto sums = sum_over_ranges(parts, d, n * n, [&](Index begin, Index end, double* part) {
        const auto add = [&](const auto& x) {
            add_row_products(x, centre.data(), factor.data(), begin, end, {part, n});
        };
        if (const auto* x = std::get_if<Dense<float>>(&matrix.view)) add(*x);
        else add(std::get<Dense<double>>(matrix.view));
    });
    std::copy(sums.begin(), sums.end(), out.data());
}

// The row starts of the sparse matrix that keeps column l as column renumbered[l], if that is not
// -1.
void count_selected(const Matrix& matrix, In<std::int32_t> renumbered, Out<Index> start,
                    Workspace& workspace) {
    require(length(renumbered) == matrix.features() && length(start) == matrix.rows() + 1,
            "the arrays do not match the matrix");
    Computing computing(workspace);
    with_sparse(matrix, [&](const auto& x) {
        parallel_ranges(threads_for(4.0 * double(x.entries()), workspace.threads), x.rows,
                        [&](Index begin, Index end, int) {
                            const std::int32_t* number = renumbered.data();
                            for (Index j = begin; j < end; ++j) {
                                Index count = 0;
                                for (Index i = x.start[j]; i < x.start[j + 1]; ++i)
                                    count += number[x.feature[i]] >= 0;
                                start.data()[j + 1] = count;
                            }
                        });
    });
    start.data()[0] = 0;
    for (Index j = 0; j < matrix.rows(); ++j) start.data()[j + 1] += start.data()[j];
}

void copy_selected(const Matrix& matrix, In<std::int32_t> renumbered, In<Index> start,
                   Out<std::int32_t> features, OutReals values, Workspace& workspace) {
    require(length(values) == start.data()[matrix.rows()] && length(features) == length(values),
            "the values do not match the matrix");
    Computing computing(workspace);
    with_sparse(matrix, [&](const auto& x) {
        parallel_ranges(threads_for(4.0 * double(x.entries()), workspace.threads), x.rows,
                        [&](Index begin, Index end, int) {
                            const std::int32_t* number = renumbered.data();
                            std::int32_t* feature = features.data();
                            with_reals(values, [&](auto* value) {
                                for (Index i = x.start[begin], at = start.data()[begin],
                                           stop = start.data()[end];
                                     at < stop; ++i) {
                                    const std::int32_t kept = number[x.feature[i]];
                                    feature[at] = kept, value[at] = x.values[i];
                                    at += kept >= 0;
                                }
                            });
                        });
    });
}

template <class X, class T>
void copy_row(const Dense<X>& x, Index j, const Index* features, const std::int32_t*, T* out,
              Index width) {
    for (Index i = 0; i < width; ++i) out[i] = T(x(j, features[i]));
}

template <class X, class T>
void copy_row(const Sparse<X>& x, Index j, const Index*, const std::int32_t* renumbered, T* out,
              Index width) {
    std::fill_n(out, width, T(0));
    T unwanted;
    for (Index i = x.start[j]; i < x.start[j + 1]; ++i) {
        const std::int32_t kept = renumbered[x.feature[i]];
        T* const places[] = {&unwanted, out + std::max(kept, 0)};
        *places[kept >= 0] = T(x.values[i]);
    }
}

// The chosen columns as a dense array. A sparse matrix also needs them `renumbered`.
void copy_dense(const Matrix& matrix, In<Index> features, In<std::int32_t> renumbered, OutReals out,
                Workspace& workspace) {
    const Index width = length(features);
    require(length(out) == matrix.rows() * width, "the array does not match the matrix");
    Computing computing(workspace);
    parallel_ranges(threads_for(4.0 * double(length(out)), workspace.threads), matrix.rows(),
                    [&](Index begin, Index end, int) {
                        with_reals(out, [&](auto* values) {
                            std::visit(
                                [&](const auto x) {
                                    for (Index j = begin; j < end; ++j)
                                        copy_row(x, j, features.data(), renumbered.data(),
                                                 values + j * width, width);
                                },
                                matrix.view);
                        });
                    });
}

// Row l of X' as its nonzeros and their rows. Returns their number.
template <class X>
Index nonzeros(const Dense<X>& columns, Index l, double* values, Index* rows) {
    Index count = 0;
    for (Index j = 0; j < columns.features; ++j) {
        values[count] = columns(l, j), rows[count] = j;
        count += values[count] != 0;
    }
    return count;
}

template <class X>
Index nonzeros(const Sparse<X>& columns, Index l, double* values, Index* rows) {
    const Index first = columns.start[l], count = columns.start[l + 1] - first;
    std::copy_n(columns.values + first, count, values);
    std::copy_n(columns.feature + first, count, rows);
    return count;
}

// Replaces each weight (features, scores) by the minimiser of its surrogate. `columns` is X' and
// `log_q` is (scores, rows).
void piano_step(const Matrix& columns, In<double> log_q, In<double> class_sums, In<double> l1,
                In<double> l2, double width, bool bisect, Out<double> weights,
                std::optional<Out<double>> gains, Workspace& workspace) {
    const Index d = columns.rows(), n = columns.features(), scores = length(log_q) / n;
    require(length(weights) == d * scores && length(class_sums) == d * scores && length(l1) == d &&
                length(l2) == d && (!gains || length(*gains) == d * scores),
            "the arrays do not match the matrix");
    Computing computing(workspace);
    const double entries = std::visit([](auto& x) { return double(x.entries()); }, columns.view);
    const Index batch = std::clamp<Index>(
        Index(1e4 * double(d) / ((entries + double(d)) * double(scores))), 1, 256);
    const int threads = threads_for(50 * entries * double(scores), workspace.threads);
    parallel_tasks(threads, ceil_div(d, batch), [&](Index task, int worker) {
        Scratch& scratch = workspace.scratch[worker];
        const Index room = n + kLanes<double>;
        double *x = scratch.rows.reserve<double>(room),
               *own_log_q = scratch.scores.reserve<double>(room);
        Index* rows = scratch.spare.reserve<Index>(room);
        for (Index l = task * batch; l < std::min(d, (task + 1) * batch); ++l) {
            const Index size =
                std::visit([&](auto& view) { return nonzeros(view, l, x, rows); }, columns.view);
            std::fill_n(x + size, kLanes<double>, 0.0);
            std::fill_n(own_log_q + size, kLanes<double>, -kInfinity<double>);
            const auto [low, high] = std::minmax_element(x, x + size + 1);
            for (Index k = 0, e = l * scores; k < scores && !(size > 10000 && Pool::cancelled());
                 ++k, ++e) {
                const double* all = log_q.data() + k * n;
                if (size == n) std::copy_n(all, n, own_log_q);
                else
                    for (Index j = 0; j < size; ++j) own_log_q[j] = all[rows[j]];
                const Surrogate g{x,
                                  own_log_q,
                                  size,
                                  *low,
                                  *high,
                                  width,
                                  class_sums.data()[e],
                                  l1.data()[l],
                                  l2.data()[l],
                                  weights.data()[e],
                                  bisect};
                weights.data()[e] = g.minimiser();
                if (gains) gains->data()[e] = g.gain(weights.data()[e]);
            }
        }
    });
}

// Returns the candidates' features, scores and gradients, then each feature's `largest` and
// `squares`.
nb::tuple scan(const Matrix& rows, const Matrix& columns, const Owned<Targets>& y,
               In<Index> class_start, In<std::int32_t> features, In<double> values,
               In<double> intercepts, In<double> log_normalisers, In<double> threshold,
               In<Index> quota, bool single, Workspace& workspace) {
    const Index d = columns.rows(), scores = y.view.scores;
    require(length(class_start) == scores + 1 && length(quota) == scores &&
                length(threshold) == d && length(log_normalisers) == columns.features(),
            "the arrays do not match the matrix");
    const Scan task{y.view,
                    {class_start.data(), features.data(), values.data()},
                    intercepts.data(),
                    log_normalisers.data(),
                    threshold.data(),
                    quota.data()};
    const int parts = workspace.threads;
    std::vector<Findings> found(parts, {{}, std::vector<double>(d), std::vector<double>(d)});
    {
        Computing computing(workspace);
        with_sparse(columns, [&](const auto& transposed) {
            const auto& x = std::get<std::decay_t<decltype(transposed)>>(rows.view);
            const Background all(transposed, task);
            parallel_tasks(parts, parts, [&](Index part, int) {
                Scratch& scratch = workspace.scratch[part];
                if (single)
                    scan_part<float>(x, transposed, all, task, part, parts, scratch, found[part]);
                else scan_part<double>(x, transposed, all, task, part, parts, scratch, found[part]);
            });
        });
    }
    std::vector<std::int32_t> feature, score;
    std::vector<double> gradient, largest(d), squares(d);
    for (const Findings& part : found) {
        for (const Candidate& c : part.candidates)
            feature.push_back(c.feature), score.push_back(c.score), gradient.push_back(c.gradient);
        for (Index l = 0; l < d; ++l)
            largest[l] = std::max(largest[l], part.largest[l]), squares[l] += part.squares[l];
    }
    return nb::make_tuple(to_numpy(std::move(feature)), to_numpy(std::move(score)),
                          to_numpy(std::move(gradient)), to_numpy(std::move(largest)),
                          to_numpy(std::move(squares)));
}

}  // namespace

void bind_columns(nb::module_& module) {
    using namespace nb::literals;
    module.def("summary", summary);
    module.def("spread", spread);
    module.def("row_products", row_products);
    module.def("count_selected", count_selected);
    module.def("copy_selected", copy_selected);
    module.def("copy_dense", copy_dense);
    module.def("piano_step", piano_step, "columns"_a, "log_q"_a, "class_sums"_a, "l1"_a, "l2"_a,
               "width"_a, "bisect"_a, "weights"_a.noconvert(), "gains"_a.noconvert().none(),
               "workspace"_a);
    module.def("scan", scan);
}
