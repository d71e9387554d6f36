// Skew-t components with one skew direction, in float64: the t cost of the whole scale matrix, less
// the log chance that the latent U is positive. admix/models/skew defines each formula, in
// `half_line` and `student_cdf`, and fits the polynomials.
#pragma once

#include "elementary.h"
#include "layout.h"

namespace admix {
namespace {

// One component's row of admix.kernels.Components.skew. Its direction [d] follows.
struct Skew {
  static constexpr int kTerms = 16;
  double variance, bend, log_beta, log_beta_by_df, log_w_at_peak;
  double ratio[kTerms], ratio_by_df[kTerms];
};

// After `student_costs`. It puts E[W] and E[log W] in the place of u and log u.
ADMIX_NOINLINE void skew_costs(const Shape& s, const Mixture& m, const Model& model, const Scratch& scratch) {
  for (Index c = 0; c < s.k; ++c) {
    const double* row = m.skew + c * (sizeof(Skew) / sizeof(double) + s.d);
    const Skew& own = *reinterpret_cast<const Skew*>(row);
    const double* direction = row + sizeof(Skew) / sizeof(double);
    const Tail tail = model.tails[c];
    const Real df = tail.power, variance = own.variance, bend = own.bend;
    Tile centre = {}, per_rate, root, z, log_cosh, sech, per_shifted, position, ratio, by_df, front;
    for (Index j = 0; j < s.d; ++j) {
      const Real mean = model.centres[c * s.width + j];
      ADMIX_EACH(v, kTile) centre[v] += (scratch.columns[j][v] - mean) * Real(direction[j]);
    }
    ADMIX_EACH(v, kTile) {
      per_rate[v] = scratch.tail_u[2 * c][v] * (1 / df);
      root[v] = square_root(per_rate[v] * (1 / variance));
      z[v] = centre[v] * root[v];
      Vec inverse;
      log_cosh[v] = logarithm(1 + z[v] * z[v], inverse) / 2;
      sech[v] = square_root(inverse);
      const Vec tanh = (z[v] < 0 ? -z[v] : z[v]) * sech[v];
      per_shifted[v] = 1 / (tanh + bend);
      position[v] = 2 * (1 + bend) * tanh * per_shifted[v] - 1;
      front[v] = log_cosh[v] * Real(-df / kLn2) - Real(own.log_beta / kLn2);
    }
    polynomial(own.ratio, position, ratio);
    polynomial(own.ratio_by_df, position, by_df);
    exp2_above(front, splat(2 - kExponentBias));
    ADMIX_EACH(v, kTile) {
      const auto below = z[v] < 0;
      const Vec mills = ratio[v] * per_shifted[v], beyond = front[v] * mills;
      const Vec core = below ? mills : 1 - beyond, per_core = 1 / core;
      const Vec log_front = -df * log_cosh[v] - Real(own.log_beta);
      // The core is at most pi / 2, so this takes the logarithm of more than 1.
      const Vec log_twice_chance = (below ? log_front : Vec{}) + Real(2 * kLn2) - logarithm(2 * per_core);
      const Vec hazard = (below ? splat(1) : front[v]) * sech[v] * per_core;
      const Vec tail_by_df = by_df[v] / ratio[v] - log_cosh[v] - Real(own.log_beta_by_df);
      const auto positive = [](Vec value) { return value < 0 ? Vec{} : value; };
      const Vec w = positive(df + z[v] * hazard) * per_rate[v];
      const Vec wu = positive(centre[v] * w + variance * root[v] * hazard);
      scratch.costs[c][v] -= 2 * log_twice_chance;
      scratch.tail_u[2 * c][v] = w;
      scratch.tail_u[2 * c + 1][v] +=
          Real(own.log_w_at_peak) + 2 * tail_by_df * (below ? splat(1) : -beyond * per_core);
      scratch.skew_u[2 * c][v] = wu;
      scratch.skew_u[2 * c + 1][v] = positive(centre[v] * wu + variance);
    }
  }
}

// Sums r E[W U] (x - loc), r E[W U] and r E[W U U]. Here r = share * factor.
ADMIX_NOINLINE void add_skew_sums(const Shape& s, const Model& model, const Scratch& scratch, const Tile& factor) {
  for (Index c = 0; c < s.k; ++c) {
    Vec* sums = scratch.skew_sums + c * (s.d + 2);
    Tile weighted;
    ADMIX_EACH(v, kTile) {
      const Vec r = scratch.costs[c][v] * factor[v];
      sums[s.d] += weighted[v] = r * scratch.skew_u[2 * c][v];
      sums[s.d + 1] += r * scratch.skew_u[2 * c + 1][v];
    }
    for (Index j = 0; j < s.d; ++j) {
      Vec sum = sums[j];
      ADMIX_EACH(v, kTile) sum += weighted[v] * (scratch.columns[j][v] - model.centres[c * s.width + j]);
      sums[j] = sum;
    }
  }
}

}  // namespace
}  // namespace admix
