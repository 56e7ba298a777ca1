// The curvature model, and the two ways to take a step on it.
#include "bindings/bindings.hpp"
#include "penalty/descent.hpp"

namespace {

void centre(const Owned<Support>& support, Out<double> sums, Out<double> squares,
            In<Index> block_start, OutReals grams, bool intercept, Workspace& workspace) {
    const BlockLayout blocks(block_start.data(), length(block_start) - 1);
    const Index size = support.view.size();
    require(length(sums) == size && length(squares) == size && length(grams) == blocks.values(),
            "the moments do not match their support");
    Computing computing(workspace);
    if (intercept)
        centre_moments(support.view, sums.data(), squares.data(),
                       threads_for(4.0 * double(size), workspace.threads));
    else std::fill_n(sums.data(), support.view.weights(), 0.0);
    std::copy_n(sums.data() + support.view.weights(), support.view.scores,
                squares.data() + support.view.weights());
    parallel_tasks(threads_for(4.0 * double(blocks.values()), workspace.threads), blocks.count(),
                   [&](Index b, int) {
                       with_reals(grams, [&](auto* values) {
                           centre_gram(blocks.block(values, b), blocks.size(b), intercept);
                       });
                   });
}

class Model {
  public:
    Model(const Owned<Support>& support, Out<double> mean, Out<double> diagonal,
          In<Index> block_start, In<Index> members, OutReals grams, Workspace& workspace)
        : arrays_(support, mean, diagonal, members, grams),
          workspace_(workspace),
          size_(support.view.size()),
          curvature_(with_reals(grams, [&](auto* values) -> Any {
              return Curvature<std::decay_t<decltype(*values)>>{
                  support.view,    mean.data(),
                  diagonal.data(), BlockLayout(block_start.data(), length(block_start) - 1),
                  members.data(),  values};
          })) {
        require(length(mean) == size_ && length(diagonal) == size_,
                "the model does not match its support");
    }

    void regularise(In<double> ridge, In<double> reach, In<double> slope, bool intercept,
                    double rounding, double trust, double coverage) {
        require(length(slope) == size_, "the slope does not match the model");
        compute([&](auto& c) {
            c.regularise(ridge.data(), reach.data(), slope.data(), intercept, rounding, trust,
                         coverage, threads_for(8.0 * double(size_), workspace_.threads));
        });
    }

    void factorise() {
        compute([&](auto& c) { c.factorise_blocks(workspace_); });
    }

    void solve(Out<double> vector, double scale, bool sum_zero) {
        require(length(vector) == size_, "the vector does not match the model");
        compute([&](auto& c) { c.solve(vector.data(), scale, sum_zero, workspace_.threads); });
    }

    void multiply(In<double> vector, Out<double> out) {
        require(length(vector) == size_ && length(out) == size_,
                "the vectors do not match the model");
        compute([&](auto& c) { c.multiply(vector.data(), out.data(), workspace_.threads); });
    }

    void descend(In<double> gradient, In<double> weights, In<double> strength, bool grouped,
                 Out<double> low_rank, In<double> sign, double budget, Out<double> step) {
        require(length(gradient) == size_ && length(weights) == size_ && length(step) == size_ &&
                    length(low_rank) == size_ * length(sign) && length(sign) % 8 == 0,
                "the vectors do not match the model");
        compute([&](auto& c) {
            parallel_tasks(1, 1, [&](Index, int) {  // as a task, so that Ctrl-C reaches it
                Subproblem q(c, {low_rank.data(), sign.data(), length(sign)}, gradient.data(),
                             weights.data(), step.data());
                Descent(q, c.support, strength.data(), grouped).run(budget);
                q.finish();
            });
        });
    }

  private:
    using Any = std::variant<Curvature<float>, Curvature<double>>;

    template <class Body>
    void compute(Body body) {
        Computing computing(workspace_);
        std::visit(body, curvature_);
    }

    std::tuple<Owned<Support>, Out<double>, Out<double>, In<Index>, OutReals> arrays_;
    Workspace& workspace_;
    Index size_;
    Any curvature_;
};

}  // namespace

void bind_model(nb::module_& module) {
    module.def("centre", centre);
    nb::class_<Model>(module, "Model")
        .def(nb::init<const Owned<Support>&, Out<double>, Out<double>, In<Index>, In<Index>,
                      OutReals, Workspace&>(),
             nb::keep_alive<1, 8>())
        .def("regularise", &Model::regularise)
        .def("factorise", &Model::factorise)
        .def("solve", &Model::solve)
        .def("multiply", &Model::multiply)
        .def("descend", &Model::descend);
}
