// Gathers the float64 sums of ranges of rows into the caller's arrays.
#pragma once

#include <algorithm>

#include "job.h"

namespace admix {

// The fields of admix.kernels.Moments, contiguous.
struct Moments {
  double *objective, *mass, *first, *second, *scaled_mass, *log_scale;
};

// One run's part of the Moments.
class Totals {
 public:
  Totals(const Job& job, const Moments& all, Index run)
      : job_(job), k_(job.mixture.k), d_(job.rows.d), rows_(job.mixture.diagonal ? 1 : d_) {
    firsts_ = job.mixture.columns ? job.mixture.statistics : d_;
    skews_ = job.mixture.skew ? d_ + 2 : 0;
    const Index c = run * k_;
    out_ = {all.objective + run,         all.mass + c,        all.first + c * d_,
            all.second + c * d_ * rows_, all.scaled_mass + c, all.log_scale + c};
    *out_.objective = 0;
    for (double* sums : {out_.mass, out_.scaled_mass, out_.log_scale}) std::fill_n(sums, k_, 0.0);
    std::fill_n(out_.first, k_ * (firsts_ + skews_), 0.0);
    std::fill_n(out_.second, k_ * d_ * rows_, 0.0);
  }

  void add(const double* sums, const SumsLayout& at) {
    *out_.objective += sums[at.objective];
    add(out_.mass, sums + (job_.mixture.df ? at.mass : at.scaled_mass), k_);
    add(out_.scaled_mass, sums + at.scaled_mass, k_);
    add(out_.log_scale, sums + at.log_scale, k_);
    for (Index c = 0; c < k_; ++c) {
      double* first = out_.first + c * (firsts_ + skews_);
      add(first, sums + at.first + c * at.width, firsts_);
      add(first + firsts_, sums + at.skew + c * skews_, skews_);
      for (Index i = 0; i < rows_; ++i) {
        add(out_.second + (c * rows_ + i) * d_,
            sums + at.second + c * at.second_stride + i * at.width,
            job_.mixture.diagonal ? d_ : i + 1);
      }
    }
  }

  void finish() {
    for (Index c = 0; c < k_; ++c) {
      double* second = out_.second + c * rows_ * d_;
      if (job_.rows.is_float32) recentre(c, second);
      for (Index i = 1; i < rows_; ++i) {
        for (Index j = 0; j < i; ++j) second[j * d_ + i] = second[i * d_ + j];
      }
    }
  }

 private:
  static void add(double* __restrict to, const double* __restrict from, Index count) {
    for (Index i = 0; i < count; ++i) to[i] += from[i];
  }

  // Float32 sums were taken about the nearest float32 to loc; this moves them to loc itself.
  void recentre(Index c, double* second) {
    const double* loc = job_.mixture.loc + c * d_;
    double* first = out_.first + c * d_;
    const auto shift = [loc](Index j) { return double(float(loc[j])) - loc[j]; };
    for (Index i = d_ - 1; i >= 0; --i) {
      const double step = shift(i), moved = first[i] + out_.scaled_mass[c] * step;
      double* row = job_.mixture.diagonal ? second : second + i * d_;
      for (Index j = job_.mixture.diagonal ? i : 0; j <= i; ++j) {
        row[j] += step * first[j] + moved * shift(j);
      }
      first[i] = moved;
    }
  }

  const Job job_;
  const Index k_, d_, rows_;
  Index firsts_, skews_;
  Moments out_;
};

}  // namespace admix
