// A run's covariances: from raw parameters to factors, and what follows from those.
#pragma once

#include "matrix.h"

namespace admix {
namespace {

class Covariances : protected Gaussians {
 public:
  explicit Covariances(const Gaussians& g)
      : Gaussians(g),
        algebra(d, width),
        diagonal(structure.orientation == Sharing::kIdentity),
        // A shape and an orientation that are shared alike make one Cholesky factor.
        factored(!diagonal && structure.shape == structure.orientation),
        volumes(count(structure.volume)),
        shapes(count(structure.shape)),
        orientations(count(structure.orientation)),
        scales(factored && larger(volumes, shapes) == 1 ? 1 : k),
        size(diagonal ? width : d * width),
        step(diagonal ? 1 : width + 1) {}

  void set_scale() const {
    if (factored) return scale_from_factors();
    for (Index c = 0; c < k; ++c) {
      double* own = scale + c * size;
      if (diagonal) {
        deviations(c, own);
        continue;
      }
      deviations(c, row(0));
      load_matrix(c % orientations, own);
      for (Index i = 0; i < d; ++i) {
        for (Index j = 0; j < d; ++j) own[i * width + j] *= row(0)[i];
      }
      algebra.triangulate(own, row(0), row(1));
    }
  }

  double offsets(double* log_weights) const {
    double top = -HUGE_VAL, total = 0, penalty = 0;
    for (Index c = 0; c < k; ++c) top = fmax(top, raw.logits[c]);
    for (Index c = 0; c < k; ++c) total += exp(raw.logits[c] - top);
    for (Index c = 0; c < k; ++c) log_weights[c] = raw.logits[c] - top - log(total);
    if (!guard.rounding && !guard.prior) return 0;
    double* inverse = matrix(2);
    for (Index c = 0; c < k; ++c) {
      if (c < scales) precision(c, inverse, !guard.prior);
      for (Index j = 0; guard.rounding && j < d; ++j) {
        log_weights[c] -= guard.rounding[j] * inverse[j * step] / 2;
      }
      if (!guard.prior) continue;
      penalty += log_det(c);
      each_entry([&](Index at, Index dense) { penalty += inverse[at] * guard.prior[dense]; });
    }
    return guard.prior_rows * penalty / 2;
  }

  // Of a change in the raw parameters, in the units of `Elliptical.units`.
  double squared_length(const Parameters& change) const {
    double sum = squares(change.logits, k) + squares(change.log_size, k);
    sum += squares(change.log_shape, k * d);
    for (Index c = 0; c < k; ++c) sum += whitened_squares(factor_of(c), change.loc + c * d, 1, 0);
    for (Index c = 0; factored && c < orientations; ++c) {
      unit_factor(c, matrix(0), 0);
      for (Index j = 0; j + 1 < d; ++j) {
        const double* column = change.matrices + (c * d + j) * d;
        sum += whitened_squares(matrix(0), column, matrix(0)[j * step], j + 1);
      }
    }
    return sum;
  }

  void mark_degenerate(double* flags) const {
    double *held = row(kSpareRows), *always = row(0);
    for (Index j = 0; j < d; ++j) always[j] = 1;
    for (Index c = 0; c < k; ++c) {
      const double* u = factor_of(c);
      for (Index j = 0; j < d; ++j) {
        const double pivot = u[j * step] * u[j * step];
        double variance = pivot;
        for (Index i = 0; !diagonal && i < j; ++i) variance += u[i * width + j] * u[i * width + j];
        const double bound = fmax(4 * guard.floor[j], 30 * guard.ridge * variance);
        held[c * d + j] = pivot <= fmax(bound, 1.01 * guard.reg_covar) && guard.varies[j];
        always[j] *= held[c * d + j];
      }
    }
    for (Index c = 0; c < k; ++c) {
      bool alone = false, everywhere = true;
      for (Index j = 0; j < d; ++j) {
        alone |= held[c * d + j] && !always[j];
        everywhere &= held[c * d + j] != 0;
      }
      flags[c] = alone || everywhere;
    }
  }

  // The largest |KL(i || j) - KL(j || i)|. It overwrites `sample`.
  double mpkl() const {
    double *log_dets = row(kSpareRows), largest = 0;
    for (Index c = 0; c < k; ++c) {
      const double* u = factor_of(c);
      precision(c, matrix(kSpareMatrices + c), false);
      log_dets[c] = log_det(c);
      if (!diagonal) algebra.multiply(u, u, sample + c * size, true);
      for (Index j = 0; diagonal && j < d; ++j) sample[c * size + j] = u[j] * u[j];
    }
    const auto divergence = [&](Index from, Index to) {
      for (Index j = 0; j < d; ++j) row(1)[j] = raw.loc[from * d + j] - raw.loc[to * d + j];
      const double trace = Algebra::dot(sample + from * size, matrix(kSpareMatrices + to), size);
      return trace + whitened_squares(factor_of(to), row(1), 1, 0) + log_dets[to] - log_dets[from];
    };
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j < i; ++j) {
        largest = fmax(largest, fabs(divergence(i, j) - divergence(j, i)) / 2);
      }
    }
    return largest;
  }

 protected:
  double* matrix(Index i) const { return work + i * size; }
  double* row(Index i) const { return matrix(k + kSpareMatrices) + i * width; }
  const double* factor_of(Index c) const { return scale + c % scales * size; }

  // Calls f with each entry's place in a padded matrix or diagonal, and in a dense matrix.
  template <class F>
  void each_entry(F f) const {
    for (Index i = 0; i < d; ++i) {
      if (diagonal) f(i, i * d + i);
      for (Index j = 0; !diagonal && j < d; ++j) f(i * width + j, i * d + j);
    }
  }

  static double mean(const double* values, Index count, Index stride = 1) {
    double sum = 0;
    for (Index i = 0; i < count; ++i) sum += values[i * stride];
    return sum / double(count);
  }

  // Along the component's axes.
  void deviations(Index c, double* out) const {
    const double log_size = raw.log_size[c % volumes];
    if (!shapes) {
      const double radius = exp(log_size);
      for (Index j = 0; j < d; ++j) out[j] = radius;
      return;
    }
    const double* log_shape = raw.log_shape + c % shapes * d;
    const double shift = log_size - mean(log_shape, d);
    for (Index j = 0; j < d; ++j) out[j] = exp(log_shape[j] + shift);
  }

  void load_matrix(Index c, double* out) const {
    const double* own = raw.matrices + c * d * d;
    for (Index i = 0; i < d; ++i) {
      for (Index j = 0; j < width; ++j) out[i * width + j] = j < d ? own[i * d + j] : 0;
    }
  }

  // (u' u)⁻¹, from matrices 0 and 1.
  void precision_of(const double* u, double* out, bool diagonal_only) const {
    algebra.invert_upper(u, matrix(0));
    for (Index j = 0; diagonal_only && j < d; ++j) {
      out[j * step] = Algebra::dot(matrix(0) + j * width, matrix(0) + j * width, d);
    }
    if (diagonal_only) return;
    algebra.transpose(matrix(0), matrix(1));
    algebra.multiply(matrix(0), matrix(1), out);
  }

  const Algebra algebra;
  const bool diagonal, factored;
  const Index volumes, shapes, orientations, scales;
  const Index size, step;  // of a padded matrix; between its diagonal's entries

 private:
  Index count(Sharing sharing) const { return sharing == Sharing::kVariable ? k : Index(sharing); }

  static double squares(const double* values, Index count) {
    double sum = 0;
    for (Index i = 0; i < count; ++i) sum += values[i] * values[i];
    return sum;
  }

  void unit_factor(Index c, double* u, double log_multiple) const {
    const double* own = raw.matrices + c * d * d;
    for (Index i = 0; i < d; ++i, u += width, own += d) {
      const double pivot = exp(raw.log_shape[c * d + i] + log_multiple);
      for (Index j = 0; j < d; ++j) u[j] = j > i ? own[j] * pivot : 0;
      u[i] = pivot;
    }
  }

  void scale_from_factors() const {
    const double common = mean(raw.log_shape, orientations * d);
    for (Index c = 0; c < scales; ++c) {
      double log_multiple = 0;
      if (volumes > orientations) log_multiple = raw.log_size[c];
      if (volumes < orientations) log_multiple = common - mean(raw.log_shape + c * d, d);
      unit_factor(c % orientations, scale + c * size, log_multiple);
    }
  }

  void precision(Index c, double* out, bool diagonal_only) const {
    const double* u = factor_of(c);
    if (!diagonal) return precision_of(u, out, diagonal_only);
    for (Index j = 0; j < width; ++j) out[j] = j < d ? 1 / (u[j] * u[j]) : 0;
  }

  double log_det(Index c) const {
    double sum = 0;
    for (Index j = 0; j < d; ++j) sum += log(factor_of(c)[j * step]);
    return 2 * sum;
  }

  // |u'⁻¹ multiple * vector|², for a vector that is zero before `first`. It works in row 0.
  double whitened_squares(const double* u, const double* vector, double multiple,
                          Index first) const {
    double *rest = row(0), sum = 0;
    for (Index j = 0; j < width; ++j) rest[j] = j >= first && j < d ? multiple * vector[j] : 0;
    for (Index j = first; j < d; ++j) {
      const double white = rest[j] / u[j * step];
      sum += white * white;
      if (!diagonal) Algebra::add(rest, -white, u + j * width, d, j);
    }
    return sum;
  }
};

}  // namespace
}  // namespace admix
