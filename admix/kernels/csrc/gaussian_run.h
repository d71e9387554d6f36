// One run of a Gaussian mixture: its start, its E-step and M-step, and its closing figures.
#pragma once

#include <cstdlib>

#include "run.h"

namespace admix {

class GaussianRun final : public Run {
 public:
  GaussianRun(const Machine& machine, const Rows& rows, Index k, Structure structure,
              const Guard& guard, double* state)
      : Run(machine, rows, k, state), math_(*machine.arithmetic) {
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

  Index raw_size() const override { return 2 * g_.k * (1 + g_.d) + matrices_ * g_.d * g_.d; }
  // Axes are not extrapolated.
  Index moving_size() const override { return factored_ ? raw_size() : 2 * g_.k * (1 + g_.d); }

  void start(const Index* labels) override {
    const Values whole = rows_.has_gaps ? filled() : Values();
    Rows rows = rows_;
    if (rows.has_gaps) rows.data = whole.data();
    math_.scatter_by_label(g_, rows, labels);
    std::copy_n(g_.mass, g_.k, mass());
    state_[kObjective] = -HUGE_VAL;
    fit_rest(true);
  }

  double expect() override {
    const Job pass = job(Task::kMoments);
    machine_.driver(pass).accumulate(1, moments_);
    return state_[kObjective] -= state_[kPenalty] = penalty_;
  }

  void maximize() override {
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

  void changed() override { is_stale_ = true; }

  void project() override {
    math_.project(g_);
    changed();
  }

  double squared_length(double* change) override {
    refresh();
    return math_.squared_length(g_, parameters_at(change));
  }

  void mark_degenerate() override {
    refresh();
    math_.mark_degenerate(g_, mass() + g_.k);
  }

  void measure_separation() override {
    refresh();
    state_[kMpkl] = math_.mpkl(g_);
  }

 private:
  // A start has no model yet to fill the gaps by, so it takes the columns' means.
  Values filled() const {
    const Index n = rows_.n, d = rows_.d;
    const double* data = static_cast<const double*>(rows_.data);
    Values x(data, data + n * d);
    for (Index j = 0; j < d; ++j) {
      double sum = 0, count = 0;
      for (Index at = j; at < n * d; at += d) {
        if (x[at] == x[at]) sum += x[at], ++count;
      }
      for (Index at = j; at < n * d; at += d) {
        if (x[at] != x[at]) x[at] = sum / std::max(count, 1.0);
      }
    }
    return x;
  }

  Parameters parameters_at(double* at) const {
    const Index k = g_.k, d = g_.d;
    return {at, at + k, at + k * (1 + d), at + k * (2 + d), at + 2 * k * (1 + d)};
  }

  void fit_rest(bool first_time) {
    fit_weights();
    state_[kRidge] = std::max(state_[kRidge], math_.fit_covariances(g_, first_time));
    changed();
  }

  void refresh() {
    if (!is_stale_) return;
    math_.set_scale(g_);
    penalty_ = math_.offsets(g_, log_weights_);
    is_stale_ = false;
  }

  Job job(Task task) override {
    refresh();
    const Mixture mixture{g_.k, log_weights_,      g_.raw.loc,        nullptr,  g_.scale,
                          0,    tied_ ? 0 : size_, diagonal_ ? 0 : 1, diagonal_ ? 1 : g_.width,
                          diagonal_, g_.guard.rounding};
    return {task, rows_, mixture, 1.0, nullptr};
  }

  const Arithmetic& math_;
  std::unique_ptr<double, void (*)(void*)> memory_{nullptr, std::free};
  Gaussians g_;
  Moments moments_;
  double *log_weights_, penalty_ = 0;
  Index size_, matrices_;
  bool diagonal_, factored_, tied_, is_stale_ = true;
};

}  // namespace admix
