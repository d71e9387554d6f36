// What the EM loop needs of one run of a mixture, and the part that all kinds share.
#pragma once

#include <cmath>

#include "driver.h"
#include "small_job.h"

namespace admix {

using Values = std::vector<double>;

// A run's state is one row of float64: these fields, k masses, k marks of collapse, and then its
// raw parameters, logits first. admix/kernels/_small.py reads the same layout.
enum Field { kObjective, kPenalty, kEnding, kIterations, kRidge, kEntropy, kCertainty, kMpkl, kFields };

// The processor's code and threads.
struct Machine {
  const Kernel *float32, *float64, *gaps, *discrete;
  const Arithmetic* arithmetic;
  Team team;

  Driver driver(Job job) const {
    job.complete = float64;
    if (job.mixture.columns) return Driver(*discrete, job, team);
    if (job.rows.has_gaps) return Driver(*gaps, job, team);
    return Driver(job.rows.is_float32 ? *float32 : *float64, job, team);
  }
};

inline double weight_of(const Rows& rows, Index i) {
  return rows.weight ? static_cast<const double*>(rows.weight)[i] : 1;
}

class Run {
 public:
  Run(const Machine& machine, const Rows& rows, Index k, double* state)
      : machine_(machine), rows_(rows), k_(k), state_(state) {}
  virtual ~Run() = default;

  Index k() const { return k_; }
  double* raw() const { return state_ + kFields + 2 * k_; }
  double* mass() const { return state_ + kFields; }
  virtual Index raw_size() const = 0;
  // The leading raw parameters that may be extrapolated.
  virtual Index moving_size() const { return raw_size(); }

  virtual void start(const Index* labels) = 0;
  // The summed log-likelihood, less any penalty.
  virtual double expect() = 0;
  virtual void maximize() = 0;
  virtual void changed() {}
  virtual void project() = 0;
  // Of a change in the raw parameters, in standardised units.
  virtual double squared_length(double* change) = 0;
  virtual void mark_degenerate() {}
  virtual void measure_separation() {}

  // The memberships' entropy, the log posterior of the labels, and each row's label if asked.
  void assign(Index* labels) {
    if (rows_.is_float32) return assign_in<float>(labels);
    assign_in<double>(labels);
  }

 protected:
  virtual Job job(Task task) = 0;

  void fit_weights() {
    double total = 0;
    for (Index c = 0; c < k_; ++c) total += mass()[c];
    for (Index c = 0; c < k_; ++c) raw()[c] = std::log(std::max(mass()[c] / total, 1e-30));
  }

  const Machine& machine_;
  const Rows rows_;
  const Index k_;
  double* const state_;

 private:
  static constexpr Index kAssignedCells = 1 << 17;

  template <class Real>
  void assign_in(Index* labels) {
    const Index k = k_, most = std::min(rows_.n, std::max<Index>(kAssignedCells / k, 1));
    std::vector<Real> shares(most * k);
    Job pass = job(Task::kResponsibilities);
    pass.per_row = shares.data();
    double entropy = 0, certainty = 0;
    for (Index begin = 0; begin < rows_.n; begin += most) {
      pass.rows.data = static_cast<const Real*>(rows_.data) + begin * rows_.row_stride;
      pass.rows.n = std::min(most, rows_.n - begin);
      machine_.driver(pass).write_rows();
      for (Index i = 0; i < pass.rows.n; ++i) {
        const Real* own = shares.data() + i * k;
        const Index best = std::max_element(own, own + k) - own;
        if (labels) labels[begin + i] = best;
        if (own[best] == 1) continue;
        const double weight = weight_of(rows_, begin + i);
        for (Index c = 0; c < k; ++c) {
          if (own[c] < 1e-14) continue;
          const double weighted_log = weight * std::log(double(own[c]));
          entropy -= own[c] * weighted_log;
          if (c == best) certainty += weighted_log;
        }
      }
    }
    state_[kEntropy] = entropy;
    state_[kCertainty] = certainty;
  }
};

}  // namespace admix
