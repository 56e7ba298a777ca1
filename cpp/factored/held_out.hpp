// The loss of a path's points on other rows than those that it is fitted to.
#pragma once

#include "factored/loss.hpp"

class HeldOut {
  public:
    // The `centre` is that of the fit, whose weights are for centred columns.
    HeldOut(const AnyMatrix& x, const Targets& targets, const double* centre, int threads)
        : design_(x, centre, targets.mass, threads), loss_(design_, targets, threads) {}

    double mean_loss(Weights weights) {
        for (Weight& w : weights) w.column = design_.column(w.feature);
        return loss_.evaluate(weights) / loss_.total_mass();
    }

  private:
    Design design_;
    Loss loss_;
};
