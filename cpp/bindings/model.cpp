// A Newton step's model, and its minimisation.
#include "bindings/bindings.hpp"
#include "newton/alternation.hpp"

namespace {

// A `Sample` and the matrix whose rows it names.
struct Curvature {
    Matrix x;
    In<Index> row, start;
    In<std::int32_t> score;
    In<double> weight;
    std::optional<In<double>> lacking;

    template <class T>
    std::unique_ptr<Hessian<T>> hessian(const Support& support, const double* centre,
                                        Workspace& workspace) const {
        require(x.features() == support.features && length(start) == length(row) + 1 &&
                    length(score) == start.data()[length(row)] && length(weight) == length(score),
                "the sample does not match the model");
        const Entries entries{row.data(), start.data(), score.data(), weight.data(), length(row)};
        return hessian_of<T>(x.view, entries, support, centre, workspace);
    }
};

// Lasts as long as its support, so that its metric can serve several steps.
class Stepper {
  public:
    using Side = std::optional<In<double>>;

    Stepper(const Owned<Support>& support, In<double> l1, In<double> l2, bool grouped,
            In<double> reach, In<double> centre, bool intercept, bool single, Workspace& workspace,
            std::optional<In<Index>> ends, Side low, Side high)
        : support_(support),
          arrays_{l1, l2, reach, centre},
          ends_(ends),
          sides_{low, high},
          workspace_(workspace) {
        for (const auto& array : arrays_)
            require(length(array) == support.view.features, "expected one value per feature");
        require(!ends || length(*ends) == support.view.features, "expected one end per feature");
        const Coordinates at{support.view, reach.data(), intercept, workspace.threads};
        const Strengths penalty{l1.data(), l2.data(), grouped, data_or_null(ends),
                                bounds_of(low, high, support.view)};
        if (single) model_ = std::make_unique<Model<float>>(at, penalty, centre.data(), workspace);
        else model_ = std::make_unique<Model<double>>(at, penalty, centre.data(), workspace);
    }

    // Returns the `Outcome`. With `rises`, `image` gets the Hessian times the step.
    nb::tuple solve(const Curvature& curvature, In<double> weights, In<double> gradient,
                    double radius, double ridge, double tolerance, double usual_gain,
                    double seconds, Out<double> step, std::optional<Out<double>> leverage,
                    std::optional<Out<double>> image, std::optional<Out<double>> rises) {
        const Index size = support_.view.size();
        require(
            length(weights) == size && length(gradient) == size && length(step) == size &&
                (!leverage || length(*leverage) == size) &&
                (!curvature.lacking || length(*curvature.lacking) == size) &&
                bool(image) == bool(rises) &&
                (!image || (length(*image) == size && length(*rises) == length(curvature.score))),
            "the vectors do not match the model");
        const Request request{weights.data(),
                              gradient.data(),
                              radius,
                              ridge,
                              tolerance,
                              usual_gain,
                              seconds,
                              step.data(),
                              data_or_null(leverage),
                              data_or_null(curvature.lacking)};
        const Outcome outcome = std::visit(
            [&](auto& model) {
                using T = typename std::decay_t<decltype(*model)>::Real;
                Computing computing(workspace_);
                const auto hessian =
                    curvature.hessian<T>(support_.view, arrays_[3].data(), workspace_);
                model->open(*hessian, request);
                if (model->is_smooth) minimise_smooth(*model);
                else Alternation<T>(*model).run();
                if (image) model->image_of_step(image->data(), rises->data());
                return model->close();
            },
            model_);
        return nb::make_tuple(outcome.gain, outcome.solved, outcome.products, outcome.pivot);
    }

  private:
    const Owned<Support> support_;
    const In<double> arrays_[4];
    const std::optional<In<Index>> ends_;
    const Side sides_[2];
    Workspace& workspace_;
    std::variant<std::unique_ptr<Model<float>>, std::unique_ptr<Model<double>>> model_;
};

// out[k] is the Gram matrix of class k's features and a constant, under that class's curvature.
void class_grams(const Curvature& curvature, const Owned<Support>& support, In<Index> start,
                 In<std::int32_t> features, In<double> centre, Out<double> out,
                 Workspace& workspace) {
    const Index m = support.view.scores, width = Index(out.shape(1));
    require(length(start) == m + 1 && length(out) == m * width * width &&
                length(centre) == support.view.features,
            "the blocks do not match their arrays");
    Computing computing(workspace);
    const auto hessian = curvature.hessian<double>(support.view, centre.data(), workspace);
    const auto rows = rows_by_class(hessian->entries, m);
    parallel_tasks(threads_for(100.0 * double(length(out)), workspace.threads), m,
                   [&](Index k, int worker) {
                       const std::vector<std::int32_t> own(features.data() + start.data()[k],
                                                           features.data() + start.data()[k + 1]);
                       const Index size = Index(own.size());
                       Square<double> square;
                       const Strided<double> gram = square.zeros(size);
                       hessian->gram(rows[k], own, gram, workspace.scratch[worker]);
                       mirror(gram, size + 1);
                       for (Index i = 0; i <= size; ++i)
                           std::copy_n(&gram(i, 0), size + 1, out.data() + (k * width + i) * width);
                   });
}

}  // namespace

void bind_model(nb::module_& module) {
    using namespace nb::literals;
    nb::class_<Curvature>(module, "Curvature")
        .def(nb::init<Matrix, In<Index>, In<Index>, In<std::int32_t>, In<double>,
                      std::optional<In<double>>>(),
             "x"_a, "row"_a, "start"_a, "score"_a, "weight"_a, "lacking"_a = nb::none());
    nb::class_<Stepper>(module, "Model")
        .def(nb::init<const Owned<Support>&, In<double>, In<double>, bool, In<double>, In<double>,
                      bool, bool, Workspace&, std::optional<In<Index>>, Stepper::Side,
                      Stepper::Side>(),
             "support"_a, "l1"_a, "l2"_a, "grouped"_a, "reach"_a, "centre"_a, "intercept"_a,
             "single"_a, "workspace"_a, "ends"_a = nb::none(), "low"_a = nb::none(),
             "high"_a = nb::none(), nb::keep_alive<1, 10>())
        .def("solve", &Stepper::solve, "curvature"_a, "weights"_a, "gradient"_a, "radius"_a,
             "ridge"_a, "tolerance"_a, "usual_gain"_a, "seconds"_a, "step"_a.noconvert(),
             "leverage"_a.noconvert().none(), "image"_a.noconvert() = nb::none(),
             "rises"_a.noconvert() = nb::none());
    module.def("class_grams", class_grams);
}
