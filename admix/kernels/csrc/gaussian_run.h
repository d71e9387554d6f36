// One run of a Gaussian mixture: its start, its E-step and M-step, and its closing figures.
#pragma once

#include <cmath>
#include <cstdlib>

#include "driver.h"
#include "small_job.h"

namespace admix {

using Values = std::vector<double>;

// A run's state is one row of float64: these fields, k masses, k marks of collapse, and then its
// Parameters. admix/kernels/_small.py reads the same layout.
enum Field { kObjective, kPenalty, kEnding, kIterations, kRidge, kEntropy, kCertainty, kMpkl, kFields };

// The processor's code and threads.
struct Machine {
  const Kernel *float32, *float64;
  const Arithmetic* arithmetic;
  Team team;

  Driver driver(const Job& job) const {
    return Driver(job.rows.is_float32 ? *float32 : *float64, job, team);
  }
};

inline double weight_of(const Rows& rows, Index i) {
  return rows.weight ? static_cast<const double*>(rows.weight)[i] : 1;
}

class GaussianRun {
 public:
  GaussianRun(const Machine& machine, const Rows& rows, Index k, Structure structure,
              const Guard& guard, double* state)
      : machine_(machine), math_(*machine.arithmetic), rows_(rows), state_(state) {
    const Index d = rows.d, width = (d + kPadding - 1) / kPadding * kPadding;
    diagonal_ = structure.orientation == Sharing::kIdentity;
    factored_ = !diagonal_ && structure.shape == structure.orientation;
    tied_ = factored_ && structure.shape == Sharing::kEqual && structure.volume == Sharing::kEqual;
    size_ = diagonal_ ? width : d * width;
    matrices_ = diagonal_ ? 0 : structure.orientation == Sharing::kEqual ? 1 : k;
    const Index work = (k + kSpareMatrices) * size_ + (4 * k + kSpareRows) * width;
    const Index seconds = diagonal_ ? k * d : k * d * d;
    memory_.reset(static_cast<double*>(
        std::calloc(2 * k * size_ + work + seconds + k * d + 4 * k + kPadding, sizeof(double))));
    if (!memory_) throw std::bad_alloc();
    double* next = memory_.get();
    next += (kAlignment - reinterpret_cast<std::uintptr_t>(next) % kAlignment) % kAlignment / 8;
    const auto take = [&next](Index count) { return (next += count) - count; };
    g_ = {k, d, width, structure, guard, 4 * rows.n < d * k && d >= 64, {}, nullptr, take(k * size_),
          take(k * size_), take(work)};
    g_.raw = parameters_at(raw());
    g_.mass = take(k);
    log_weights_ = take(k);
    moments_ = {state + kObjective, mass(), take(k * d), take(seconds), take(k), take(k)};
  }

  Index k() const { return g_.k; }
  double* raw() const { return state_ + kFields + 2 * g_.k; }
  double* mass() const { return state_ + kFields; }
  Index raw_size() const { return 2 * g_.k * (1 + g_.d) + matrices_ * g_.d * g_.d; }
  // Axes are not extrapolated.
  Index moving_size() const { return factored_ ? raw_size() : 2 * g_.k * (1 + g_.d); }

  void start(const Index* labels) {
    math_.scatter_by_label(g_, rows_, labels);
    std::copy_n(g_.mass, g_.k, mass());
    state_[kObjective] = -HUGE_VAL;
    fit_rest(true);
  }

  // The summed log-likelihood, less the prior's penalty.
  double expect() {
    const Job pass = job(Task::kMoments);
    machine_.driver(pass).accumulate(1, moments_);
    return state_[kObjective] -= state_[kPenalty] = penalty_;
  }

  void maximize() {
    const Index d = g_.d;
    for (Index c = 0; c < g_.k; ++c) {
      const double* first = moments_.first + c * d;
      const double inverse = 1 / std::max(g_.mass[c] = mass()[c], 1e-290);
      double* scatter = g_.sample + c * size_;
      for (Index i = 0; i < d; ++i) {
        const double shift = first[i] * inverse;
        g_.raw.loc[c * d + i] += shift;
        if (diagonal_) scatter[i] = moments_.second[c * d + i] - shift * first[i];
        for (Index j = 0; !diagonal_ && j < d; ++j) {
          scatter[i * g_.width + j] = moments_.second[(c * d + i) * d + j] - shift * first[j];
        }
      }
    }
    fit_rest(false);
  }

  void changed() { is_stale_ = true; }

  void project() {
    math_.project(g_);
    changed();
  }

  double squared_length(double* change) {
    refresh();
    return math_.squared_length(g_, parameters_at(change));
  }

  void mark_degenerate() {
    refresh();
    math_.mark_degenerate(g_, mass() + g_.k);
  }

  // The memberships' entropy, the log posterior of the labels, and each row's label if asked.
  void assign(Index* labels) {
    if (rows_.is_float32) return assign_in<float>(labels);
    assign_in<double>(labels);
  }

  void measure_separation() {
    refresh();
    state_[kMpkl] = math_.mpkl(g_);
  }

 private:
  static constexpr Index kAssignedCells = 1 << 17;

  Parameters parameters_at(double* at) const {
    const Index k = g_.k, d = g_.d;
    return {at, at + k, at + k * (1 + d), at + k * (2 + d), at + 2 * k * (1 + d)};
  }

  void fit_rest(bool first_time) {
    double total = 0;
    for (Index c = 0; c < g_.k; ++c) total += mass()[c];
    for (Index c = 0; c < g_.k; ++c) g_.raw.logits[c] = std::log(std::max(mass()[c] / total, 1e-30));
    state_[kRidge] = std::max(state_[kRidge], math_.fit_covariances(g_, first_time));
    changed();
  }

  void refresh() {
    if (!is_stale_) return;
    math_.set_scale(g_);
    penalty_ = math_.offsets(g_, log_weights_);
    is_stale_ = false;
  }

  Job job(Task task) {
    refresh();
    const Mixture mixture{g_.k, log_weights_,      g_.raw.loc,        nullptr,  g_.scale,
                          0,    tied_ ? 0 : size_, diagonal_ ? 0 : 1, diagonal_ ? 1 : g_.width,
                          diagonal_};
    return {task, rows_, mixture, 1.0, nullptr};
  }

  template <class Real>
  void assign_in(Index* labels) {
    const Index k = g_.k, most = std::min(rows_.n, std::max<Index>(kAssignedCells / k, 1));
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

  const Machine& machine_;
  const Arithmetic& math_;
  const Rows rows_;
  double* const state_;
  std::unique_ptr<double, void (*)(void*)> memory_{nullptr, std::free};
  Gaussians g_;
  Moments moments_;
  double *log_weights_, penalty_ = 0;
  Index size_, matrices_;
  bool diagonal_, factored_, tied_, is_stale_ = true;
};

}  // namespace admix
