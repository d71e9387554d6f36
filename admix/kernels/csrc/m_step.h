// The covariance half of the M-step, for all 14 structures: an orientation, then a shape and a
// volume along it. admix/models/covariance defines these steps.
#pragma once

#include "covariances.h"

namespace admix {
namespace {

class MStep : public Covariances {
 public:
  using Covariances::Covariances;

  void scatter_by_label(const Rows& x, const Index* labels) const {
    const double* data = static_cast<const double*>(x.data);
    const double* weights = static_cast<const double*>(x.weight);
    // Sums about the first row, lest large offsets cancel.
    for (Index c = 0; c < k; ++c) mass[c] = 0;
    for (Index j = 0; j < k * d; ++j) raw.loc[j] = 0;
    for (Index i = 0; i < x.n; ++i) {
      mass[labels[i]] += weights[i];
      double* sums = raw.loc + labels[i] * d;
      for (Index j = 0; j < d; ++j) sums[j] += weights[i] * (data[i * d + j] - data[j]);
    }
    for (Index j = 0; j < k * d; ++j) raw.loc[j] = data[j % d] + raw.loc[j] / held(mass[j / d]);
    __builtin_memset(sample, 0, k * size * sizeof(double));
    for (Index c = 0; c < k; ++c) {
      // Rows are added a panel at a time, which spares most trips through the matrix.
      double *panel = matrix(0), *own = sample + c * size;
      for (Index i = 0, count = 0; i <= x.n; ++i) {
        if (i < x.n && labels[i] == c) {
          const double root = sqrt(weights[i]);
          double* offset = panel + count++ * width;
          for (Index j = 0; j < width; ++j) {
            offset[j] = j < d ? root * (data[i * d + j] - raw.loc[c * d + j]) : 0;
          }
        }
        if (i < x.n && count < smaller(diagonal ? kSpareMatrices : kSpareMatrices * d, 32)) continue;
        for (Index j = 0; !diagonal && j < d; ++j) {
          algebra.combine(own + j * width, 1, panel + j, width, panel, count);
        }
        for (Index m = 0; diagonal && m < count; ++m) {
          for (Index j = 0; j < d; ++j) own[j] += panel[m * width + j] * panel[m * width + j];
        }
        count = 0;
      }
    }
  }

  double fit_covariances(bool first_time) const {
    for (Index c = 0; c < k; ++c) guard_sample(c);
    fit(first_time);
    double ridge = 0;
    for (double wider = 1e-7; wider < 0.2 && !is_finite(); wider *= 100) {
      for (Index at = 0; at < k * d; ++at) {
        double& variance = sample[at / d * size + at % d * step];
        variance = fmax(variance * (1 + wider) / (1 + ridge), guard.floor[at % d]);
      }
      ridge = wider;
      fit(true);
    }
    return ridge;
  }

  // Widens what an extrapolation has narrowed below the floor.
  void project() const {
    double *least = row(0), lowest = HUGE_VAL;
    for (Index j = 0; j < d; ++j) {
      least[j] = fmax(guard.floor[j], guard.reg_covar);
      lowest = fmin(lowest, least[j]);
    }
    if (factored) return raise_factors(least);
    bool is_narrow = false;
    for (Index c = 0; c < k; ++c) {
      double* own = spectrum() + c * width;
      deviations(c, own);
      for (Index j = 0; j < d; ++j) {
        const double bound = diagonal ? least[j] : lowest;
        is_narrow |= own[j] * own[j] < bound;
        own[j] = fmax(own[j] * own[j], bound);
      }
      mass[c] = 1;
    }
    if (is_narrow) fit_spectrum(spectrum());
  }

 private:
  static double held(double mass) { return fmax(mass, 1e-290); }
  double* spectrum() const { return row(kSpareRows); }
  double* added(Index c) const { return row(kSpareRows + k + c); }  // by the guard, to variances
  double* per_component(Index i) const { return row(kSpareRows + (2 + i) * k); }

  double share(Index c) const { return mass[c] / held(mean(mass, k) * double(k)); }

  void guard_sample(Index c) const {
    double* own = sample + c * size;
    for (Index j = 0; j < d; ++j) {
      added(c)[j] = own[j * step];
      if (guard.rounding) own[j * step] += mass[c] * guard.rounding[j];
    }
    if (guard.prior) {
      each_entry([&](Index at, Index dense) { own[at] += guard.prior_rows * guard.prior[dense]; });
      mass[c] += guard.prior_rows;
    }
    const double inverse = 1 / held(mass[c]);
    for (Index at = 0; at < size; ++at) own[at] *= inverse;
    for (Index j = 0; j < d; ++j) {
      double& variance = own[j * step];
      const double least = guard.reg_covar < 0 ? guard.floor[j] : 0;
      if (guard.reg_covar < 0 && !diagonal) variance *= 1 + guard.ridge;
      variance = (variance < least ? least : variance) + fmax(guard.reg_covar, 0);
      added(c)[j] = variance - added(c)[j] * inverse;
    }
  }

  bool is_finite() const {
    double sum = mean(raw.log_size, k) + mean(raw.log_shape, k * d);
    if (factored) sum += mean(raw.matrices, orientations * d * d);
    return sum - sum == 0;
  }

  void fit(bool first_time) const {
    for (Index c = 0; first_time && c < k; ++c) raw.log_size[c] = 0;
    if (diagonal) return fit_spectrum(sample);
    if (factored) return orientations == k ? fit_own_factors() : fit_shared_factor();
    if (structure.orientation == Sharing::kEqual) return turn_shared_axes(first_time);
    for (Index c = 0; c < k; ++c) {
      algebra.copy(sample + c * size, matrix(1));
      algebra.eigenvectors(matrix(1), matrix(0), row(0));
      store_matrix(c, matrix(0));
      variances_along(matrix(0), sample + c * size, spectrum() + c * width);
    }
    fit_spectrum(spectrum());
  }

  // Volumes and shapes from each component's variances along its axes, a row each.
  void fit_spectrum(const double* variances) const {
    double *volume = per_component(0), *shape = row(0);
    for (Index c = 0; c < k; ++c) volume[c] = exp(2 * raw.log_size[c % volumes]);
    const bool is_coupled = shapes == 1 && volumes > 1;
    for (int rounds = is_coupled ? 6 : 1; rounds > 0; --rounds) {
      for (Index j = 0; j < d; ++j) shape[j] = !shapes;
      for (Index c = 0; shapes == 1 && c < k; ++c) {
        const double weight = share(c) / volume[c];
        for (Index j = 0; j < d; ++j) shape[j] += weight * variances[c * width + j];
      }
      double pooled = 0;
      for (Index c = 0; c < k; ++c) {
        const double* own = variances + c * width;
        if (c < shapes) set_shape(c, shapes == 1 ? shape : own, shape);
        volume[c] = 0;
        for (Index j = 0; j < d; ++j) volume[c] += own[j] / shape[j];
        volume[c] /= double(d);
        pooled += share(c) * volume[c];
      }
      for (Index c = 0; volumes < k && c < k; ++c) volume[c] = pooled;
    }
    for (Index c = 0; c < volumes; ++c) raw.log_size[c] = log(volume[c]) / 2;
  }

  // The variances, scaled to a product of 1.
  void set_shape(Index c, const double* variances, double* shape) const {
    double* log_shape = raw.log_shape + c * d;
    for (Index j = 0; j < d; ++j) log_shape[j] = log(variances[j]) / 2;
    const double log_size = mean(log_shape, d), inverse = exp(-2 * log_size);
    for (Index j = 0; j < d; ++j) log_shape[j] -= log_size, shape[j] = variances[j] * inverse;
  }

  void fit_own_factors() const {
    double pooled = 0, *log_volume = per_component(0);
    for (Index c = 0; c < k; ++c) {
      if (!(is_wide && !guard.prior && factor_low_rank(c))) {
        algebra.cholesky(sample + c * size, matrix(0));
      }
      store_factor(c, matrix(0));
      if (volumes == k) continue;
      log_volume[c] = 2 * mean(raw.log_shape + c * d, d);
      pooled += share(c) * exp(log_volume[c]);
    }
    for (Index c = 0; volumes < k && c < k; ++c) {
      const double shift = (log(pooled) - log_volume[c]) / 2;
      for (Index j = 0; j < d; ++j) raw.log_shape[c * d + j] += shift;
    }
  }

  bool factor_low_rank(Index c) const {
    double* own = sample + c * size;
    for (Index j = 0; j < d; ++j) row(2)[j] = own[j * step], own[j * step] -= added(c)[j];
    const bool is_low =
        algebra.low_rank_cholesky(own, added(c), matrix(0), matrix(1), matrix(2), row(0), row(1));
    for (Index j = 0; j < d; ++j) own[j * step] = row(2)[j];
    return is_low && is_positive(matrix(0));
  }

  bool is_positive(const double* u) const { return mean(u, d, step) > 0; }

  void fit_shared_factor() const {
    double *multiple = per_component(0), *u = matrix(2), *inverse = matrix(3);
    for (Index c = 0; c < k; ++c) multiple[c] = exp(2 * raw.log_size[c]);
    for (int rounds = volumes > 1 ? 2 : 1; rounds > 0; --rounds) {
      double typical = 0;
      for (Index c = 0; c < k; ++c) typical += share(c) * multiple[c];
      algebra.clear(u);
      for (Index c = 0; c < k; ++c) {
        Algebra::add(u, share(c) * typical / multiple[c], sample + c * size, size);
      }
      algebra.cholesky(u, u);
      if (volumes == 1) break;
      precision_of(u, inverse, false);
      for (Index c = 0; c < k; ++c) {
        multiple[c] = Algebra::dot(inverse, sample + c * size, size) / double(d);
        raw.log_size[c] = log(multiple[c]) / 2;
      }
    }
    store_factor(0, u);
  }

  void turn_shared_axes(bool first_time) const {
    double *axes = matrix(0), *turn = matrix(1), *spare = matrix(2), *product = matrix(4);
    if (first_time) {
      algebra.clear(turn);
      for (Index c = 0; c < k; ++c) Algebra::add(turn, share(c), sample + c * size, size);
      algebra.eigenvectors(turn, axes, row(0));
    } else {
      load_matrix(0, axes);
    }
    for (int turns = 0; turns < 3; ++turns) {
      algebra.transpose(axes, spare);
      for (Index c = 0; c < k; ++c) {
        algebra.multiply(axes, sample + c * size, product);
        algebra.multiply(product, spare, rotated(c));
        for (Index j = 0; j < d; ++j) spectrum()[c * width + j] = rotated(c)[j * step];
      }
      fit_spectrum(spectrum());
      if (!find_turn(turn, spare)) continue;
      algebra.multiply(turn, axes, spare);
      algebra.copy(spare, axes);
    }
    // One Newton step back to orthogonality.
    algebra.transpose(axes, spare);
    algebra.multiply(axes, spare, turn);
    for (Index at = 0; at < size; ++at) turn[at] *= -0.5;
    for (Index j = 0; j < d; ++j) turn[j * step] += 1.5;
    algebra.multiply(turn, axes, spare);
    store_matrix(0, spare);
    for (Index c = 0; c < k; ++c) variances_along(spare, sample + c * size, spectrum() + c * width);
    fit_spectrum(spectrum());
  }

  double* rotated(Index c) const { return matrix(kSpareMatrices + c); }

  // Every pair of axes turns at once, by the largest fraction of its best angle that helps.
  bool find_turn(double* turn, double* angles) const {
    double *pull = added(0), before = 0;
    for (Index c = 0; c < k; ++c) {
      deviations(c, row(0));
      for (Index j = 0; j < d; ++j) {
        pull[c * width + j] = mass[c] / (row(0)[j] * row(0)[j]);
        before += pull[c * width + j] * spectrum()[c * width + j];
      }
    }
    algebra.clear(angles);
    for (Index i = 0; i < d; ++i) {
      for (Index j = i + 1; j < d; ++j) {
        double along = 0, across = 0;
        for (Index c = 0, at = 0; c < k; ++c, at += width) {
          const double contrast = pull[at + i] - pull[at + j];
          along += contrast * (spectrum()[at + j] - spectrum()[at + i]);
          across += contrast * rotated(c)[i * width + j];
        }
        angles[i * width + j] = atan(across / fmax(along / 2, 1e-300)) / 2;
        angles[j * width + i] = -angles[i * width + j];
      }
    }
    constexpr double kFractions[] = {1.0, 0.4, 0.1, 0.01};
    for (const double fraction : kFractions) {
      // Cayley's map, transposed: 2 (I + angles / 2)⁻¹ - I.
      for (Index at = 0; at < size; ++at) turn[at] = fraction / 4 * angles[at];
      for (Index j = 0; j < d; ++j) turn[j * step] = 0.5;
      algebra.invert(turn);
      for (Index j = 0; j < d; ++j) turn[j * step] -= 1;
      double after = 0;
      for (Index c = 0; c < k; ++c) {
        variances_along(turn, rotated(c), row(0));
        for (Index j = 0; j < d; ++j) after += pull[c * width + j] * row(0)[j];
      }
      if (after <= before) return true;
    }
    return false;
  }

  void variances_along(const double* axes, const double* covariance, double* out) const {
    algebra.multiply(axes, covariance, matrix(4));
    for (Index j = 0; j < d; ++j) {
      out[j] = fmax(Algebra::dot(axes + j * width, matrix(4) + j * width, d), 1e-300);
    }
  }

  void store_matrix(Index c, const double* padded) const {
    each_entry([&](Index at, Index dense) { raw.matrices[c * d * d + dense] = padded[at]; });
  }

  void store_factor(Index c, const double* u) const {
    double* own = raw.matrices + c * d * d;
    for (Index i = 0; i < d; ++i, u += width, own += d) {
      raw.log_shape[c * d + i] = log(u[i]);
      const double inverse = 1 / u[i];
      for (Index j = 0; j < d; ++j) own[j] = u[j] * inverse;
      own[i] = 0;
    }
  }

  void raise_factors(const double* least) const {
    double least_size = -HUGE_VAL;
    for (Index j = 0; j < d; ++j) {
      const double bound = log(least[j]) / 2;
      for (Index c = 0; c < orientations; ++c) {
        raw.log_shape[c * d + j] = fmax(raw.log_shape[c * d + j], bound);
      }
      least_size = fmax(least_size, bound - raw.log_shape[j]);
    }
    for (Index c = 0; volumes > orientations && c < k; ++c) {
      raw.log_size[c] = fmax(raw.log_size[c], least_size);
    }
  }
};

}  // namespace
}  // namespace admix
