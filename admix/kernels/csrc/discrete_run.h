// One run of a mixture of Poisson, binomial and categorical columns. Its steps are those of
// admix/models/exponential_families, on float64 rows.
#pragma once

#include "run.h"

namespace admix {

class DiscreteRun final : public Run {
 public:
  DiscreteRun(const Machine& machine, const Rows& rows, Index k, const Column* columns,
              Index statistics, double* state)
      : Run(machine, rows, k, state),
        columns_(columns),
        m_(statistics),
        log_weights_(k),
        sums_(k * m_),
        observed_(k * rows.d),
        unused_(2 * k) {}

  Index raw_size() const override { return k_ * (1 + m_); }

  // Each cluster gets one average row more, since EM could never bring back a value that it lacks.
  void start(const Index* labels) override {
    const Index d = rows_.d;
    const double* data = static_cast<const double*>(rows_.data);
    Values pooled(m_), seen(d);
    std::fill_n(mass(), k_, 1.0);
    for (Index i = 0; i < rows_.n; ++i) {
      const double weight = weight_of(rows_, i);
      mass()[labels[i]] += weight;
      for (Index j = 0; j < d; ++j) {
        const Column& column = columns_[j];
        const double x = data[i * d + j], level = x - double(column.lowest);
        const bool is_coded = column.kind == Kind::kCategorical;
        if (is_coded ? !(level >= 0 && level < double(column.size)) : x != x) continue;
        const Index at = column.first + (is_coded ? Index(level) : 0);
        for (double* to : {&sums_[labels[i] * m_ + at], &pooled[at]}) *to += weight * (is_coded ? 1 : x);
        for (double* to : {&observed_[labels[i] * d + j], &seen[j]}) *to += weight;
      }
    }
    each([&](Index c, Index j, Index at) {
      if (at == columns_[j].first) observed_[c * d + j] += 1;
      sums_[c * m_ + at] += pooled[at] / std::max(seen[j], kNoMass);
    });
    state_[kObjective] = -HUGE_VAL;
    maximize();
  }

  double expect() override {
    const Moments moments{state_ + kObjective, mass(),      sums_.data(),
                          observed_.data(),    &unused_[0], &unused_[k_]};
    machine_.driver(job(Task::kMoments)).accumulate(1, moments);
    return state_[kObjective];
  }

  void maximize() override {
    fit_weights();
    each([&](Index c, Index j, Index at) {
      const double behind = observed_[c * rows_.d + j], average = sums_[c * m_ + at] / behind;
      if (!(behind > kNoMass)) return;
      const double failures = std::max(double(columns_[j].size) - average, 0.0);
      own(c, at) = std::log(columns_[j].kind == Kind::kBinomial ? average / failures : average);
    });
    project();
  }

  void project() override {
    each([&](Index c, Index j, Index at) {
      const double most = columns_[j].kind == Kind::kBinomial ? -kLogLeast : HUGE_VAL;
      own(c, at) = std::min(std::max(own(c, at), kLogLeast), most);
    });
  }

  double squared_length(double* change) override {
    double sum = 0;
    for (Index c = 0; c < k_; ++c) sum += change[c] * change[c];
    each([&](Index c, Index j, Index at) {
      const double step = change[k_ + c * m_ + at];
      sum += step * step * std::max(variance(columns_[j], own(c, at)), 1.0);
    });
    return sum;
  }

 private:
  static constexpr double kLogLeast = -23.025850929940457, kNoMass = 1e-250;

  static double variance(const Column& column, double raw) {
    if (column.kind == Kind::kPoisson) return std::exp(raw);
    const bool can_pass_one = column.kind == Kind::kBinomial && column.size > 4;
    return can_pass_one ? double(column.size) / (2 + 2 * std::cosh(raw)) : 0;
  }

  double& own(Index c, Index at) const { return raw()[k_ + c * m_ + at]; }

  // Calls visit(component, column, statistic).
  template <class Visit>
  void each(Visit visit) const {
    for (Index c = 0; c < k_; ++c) {
      for (Index j = 0; j < rows_.d; ++j) {
        const Column& column = columns_[j];
        const Index count = column.kind == Kind::kCategorical ? column.size : 1;
        for (Index at = column.first; at < column.first + count; ++at) visit(c, j, at);
      }
    }
  }

  Job job(Task task) override {
    const double top = *std::max_element(raw(), raw() + k_);
    double total = 0;
    for (Index c = 0; c < k_; ++c) total += std::exp(raw()[c] - top);
    for (Index c = 0; c < k_; ++c) log_weights_[c] = raw()[c] - top - std::log(total);
    const Mixture mixture{k_,   log_weights_.data(), raw() + k_, nullptr, nullptr, 0, 0, 0, 0,
                          true, nullptr,             columns_,   m_};
    return {task, rows_, mixture, 1.0, nullptr};
  }

  const Column* const columns_;
  const Index m_;
  Values log_weights_, sums_, observed_, unused_;
};

}  // namespace admix
