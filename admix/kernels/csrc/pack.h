// Turns a mixture's float64 parameters into a Model. All arithmetic precedes the narrowing.
#pragma once

#include <math.h>

#include "layout.h"

namespace admix {
namespace {

// Shortcuts that subtract after scaling lose about eps * |loc / sd|, so they stop here.
constexpr double kFusedReach = kSingle ? 64 : 4096;

// The sum of many logarithms for the price of a few.
class LogProduct {
 public:
  void multiply(double factor) {
    const double next = product_ * factor;
    if (next > 1e-200 && next < 1e200) {
      product_ = next;
    } else {
      logs_ += log(product_) + log(factor);
      product_ = 1;
    }
  }
  double value() const { return logs_ + log(product_); }

 private:
  double product_ = 1, logs_ = 0;
};

struct Factor {
  const double* data;
  Index row_stride, column_stride;
  Factor(const Mixture& m, Index component)
      : data(m.scale + component * m.component_stride),
        row_stride(m.row_stride),
        column_stride(m.column_stride) {}
  double operator()(Index i, Index j) const { return data[i * row_stride + j * column_stride]; }
};

// The first block takes the remainder, because it has no columns to its left.
constexpr Index first_block_rows(Index d) { return (d - 1) % kSolveRows + 1; }

// Writes L = U D, with U unit lower triangular, in the order that `solve_block` reads it.
// Returns log det L, and leaves 1 / D in `inverse`.
inline double pack_factor(Factor factor, Index d, double* inverse, Real* out) {
  LogProduct determinant;
  for (Index j = 0; j < d; ++j) {
    determinant.multiply(factor(j, j));
    inverse[j] = 1 / factor(j, j);
  }
  for (Index begin = 0, end = first_block_rows(d); begin < d; begin = end, end += kSolveRows) {
    for (Index j = 0; j < end; ++j) {
      if (j >= begin) *out++ = Real(inverse[j]);
      for (Index i = larger(begin, j + 1); i < end; ++i) *out++ = Real(factor(i, j) * inverse[j]);
    }
  }
  return determinant.value();
}

inline Axis& axis_of(const Model& model, Index d, Index component, Index j) {
  const Index group = component / kDiagonalGroup;
  return model.axes[(group * d + j) * kDiagonalGroup + component % kDiagonalGroup];
}

inline Metric pack_diagonal(const Mixture& m, const Shape& s, const Model& model, double* log_det) {
  bool fused = true;
  for (Index c = 0; c < s.k; ++c) {
    LogProduct determinant;
    for (Index j = 0; j < s.d; ++j) {
      const double sd = m.scale[c * m.component_stride + j * m.column_stride];
      determinant.multiply(sd);
      const Real inverse = Real(1 / sd);
      const double shift = m.loc[c * s.d + j] * inverse;
      axis_of(model, s.d, c, j) = {inverse, Real(shift)};
      fused &= sd == 1 || fabs(shift) <= kFusedReach;
    }
    log_det[c] = determinant.value();
  }
  if (fused) return Metric::kFused;
  for (Index c = 0; c < s.k; ++c) {
    for (Index j = 0; j < s.d; ++j) axis_of(model, s.d, c, j).shift = Real(m.loc[c * s.d + j]);
  }
  return Metric::kCentred;
}

// Whitens the centres about the first one. False if any is too far from it.
inline bool pack_whitened(const Mixture& m, const Shape& s, const Model& model,
                          const double* inverse, double* white) {
  const Factor factor(m, 0);
  for (Index c = 0; c < s.k; ++c) {
    for (Index i = 0; i < s.d; ++i) {
      double rest = m.loc[c * s.d + i] - model.centres[i];
      for (Index j = 0; j < i; ++j) rest -= factor(i, j) * white[j];
      white[i] = rest * inverse[i];
      if (!(fabs(white[i]) <= kFusedReach)) return false;
      axis_of(model, s.d, c, i) = {Real(inverse[i]), Real(white[i])};
    }
  }
  return true;
}

inline Metric pack_full(const Job& job, const Shape& s, const Model& model, double* log_det) {
  double* inverse = model.work + s.k;
  for (Index c = 0; c < s.k; ++c) {
    log_det[c] = s.tied && c > 0 ? log_det[0]
                                 : pack_factor(Factor(job.mixture, c), s.d, inverse,
                                               model.factors + c * s.factor_size);
  }
  const bool pays = s.tied && s.k > 2 && s.d > kSolveRows;
  return pays && pack_whitened(job.mixture, s, model, inverse, inverse + s.d) ? Metric::kWhitened
                                                                              : Metric::kTriangular;
}

inline double log_normaliser(const double* df, Index component, double d) {
  constexpr double kPi = 3.14159265358979323846;
  if (!df) return -0.5 * d * log(2 * kPi);
  const double v = df[component];
  return lgamma(0.5 * (v + d)) - lgamma(0.5 * v) - 0.5 * d * log(kPi * v);
}

inline void pack(const Job& job, void* memory) {
  const Shape s(job);
  Arena arena(memory);
  const Model model(s, arena);
  const Mixture& m = job.mixture;

  bool broken = false;
  for (Index c = 0; c < s.k; ++c) {
    for (Index j = 0; j < s.width; ++j) {
      const Real centre = j < s.d ? Real(m.loc[c * s.d + j]) : 0;
      model.centres[c * s.width + j] = centre;
      broken |= centre != centre;
    }
  }
  double* peaks = model.work;
  const Metric metric =
      s.diagonal ? pack_diagonal(m, s, model, peaks) : pack_full(job, s, model, peaks);
  double peak = -HUGE_VAL;
  for (Index c = 0; c < s.k; ++c) {
    peaks[c] = m.log_weights[c] + log_normaliser(m.df, c, double(s.d)) - peaks[c];
    peak = peaks[c] > peak ? peaks[c] : peak;
    broken |= peaks[c] != peaks[c];
  }
  // A hard assignment would otherwise pass over a NaN component in silence.
  *model.header = {metric, broken ? double(NAN) : peak};

  for (Index c = 0; c < s.k; ++c) {
    const Real handicap = Real(2 * (peak - peaks[c]));
    model.handicaps[c] = s.student ? 0 : handicap;
    if (!s.student) continue;
    const double df = m.df[c], ratio = double(s.d) / df;
    model.tails[c] = {Real(1 / df), Real(df + s.d), Real(1 + ratio), Real(log1p(ratio)), handicap};
  }
  for (Index c = s.k; c < s.padded_k; ++c) {
    model.handicaps[c] = 0;
    for (Index j = 0; j < s.d && (s.diagonal || s.tied); ++j) axis_of(model, s.d, c, j) = {0, 0};
  }
}

}  // namespace
}  // namespace admix
