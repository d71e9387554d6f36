// EM from start to stop. admix/solvers defines these rules, in loop.py and acceleration.py.
#pragma once

#include <cstring>

#include "run.h"

namespace admix {

enum class Stopping { kSmallGain, kSmallChange, kAccelerated };
enum Ending { kAtLimit, kConverged, kNotFinite, kStarved, kInterrupted };

struct Course {
  Stopping stopping;
  Index max_iter;
  double tol;           // per unit of row weight
  double total_weight;  // of the rows
  double least_mass;    // below this, a component needs reseeding
};

class EmLoop {
 public:
  EmLoop(Run& run, const Course& course) : run_(run), course_(course) {}

  // `before` is the run's last objective, which only kSmallGain builds on.
  template <class Interrupted>
  Ending go(double before, Interrupted interrupted) {
    if (pace_.count == 0) pace_.recent[0] = before / course_.total_weight;
    while (Index(history.size()) < course_.max_iter) {
      if (interrupted()) return kInterrupted;
      const bool accelerated = course_.stopping == Stopping::kAccelerated;
      const double objective = accelerated ? accelerated_step() : maximize(expect());
      if (!std::isfinite(objective)) return kNotFinite;
      if (is_starved_) return kStarved;
      history.push_back(objective);
      std::copy_backward(pace_.recent, pace_.recent + 2 * kPeriod, std::end(pace_.recent));
      pace_.recent[0] = objective;
      ++pace_.count;
      if (has_converged()) return kConverged;
    }
    return kAtLimit;
  }

  // A loop that is taken a step at a time lives in the caller's `memory` in between: its Pace, then
  // if accelerated three sets of parameters. Zeros stand for a new loop.
  void recall(const double* memory) {
    if (memory[0] == 0) return;
    std::memcpy(static_cast<void*>(&pace_), memory, sizeof pace_);
    memory += sizeof pace_ / sizeof(double);
    for (Values* kept : {&trail_[0], &trail_[1], &scored_}) {
      if (course_.stopping != Stopping::kAccelerated) return;
      kept->assign(memory, memory + run_.raw_size());
      memory += run_.raw_size();
    }
  }

  void remember(double* memory) const {
    std::memcpy(memory, &pace_, sizeof pace_);
    memory += sizeof pace_ / sizeof(double);
    for (const Values* kept : {&trail_[0], &trail_[1], &scored_}) {
      std::copy(kept->begin(), kept->end(), memory);
      if (course_.stopping == Stopping::kAccelerated) memory += run_.raw_size();
    }
  }

  Values history;

 private:
  static constexpr int kPeriod = 3;
  static constexpr double kGrowth = 4, kLeastSlowness = 4, kForgetting = 0.8, kLongest = 1e4;

  struct Pace {
    double count = 0, reach = kGrowth, slowness = kLeastSlowness, remaining = 0;
    double recent[2 * kPeriod + 1] = {};  // the objectives, latest first
  };

  double expect() { return run_.expect() / course_.total_weight; }

  double maximize(double objective) {
    if (!std::isfinite(objective)) return objective;
    is_starved_ = *std::min_element(run_.mass(), run_.mass() + run_.k()) < course_.least_mass;
    run_.maximize();
    return objective;
  }


  bool has_converged() const {
    const double tol = course_.tol, *recent = pace_.recent, gain = recent[0] - recent[1];
    if (course_.stopping == Stopping::kSmallGain) return gain < tol;
    if (course_.stopping == Stopping::kSmallChange) return pace_.count > 1 && std::abs(gain) < tol;
    if (!(pace_.remaining < tol)) return false;
    if (pace_.remaining * kLongest < tol * pace_.slowness) return true;
    return pace_.count > 2 * kPeriod && recent[0] - recent[2 * kPeriod] < tol;
  }

  void save(Values& copy) const { copy.assign(run_.raw(), run_.raw() + run_.raw_size()); }

  void restore(const Values& copy) {
    std::copy(copy.begin(), copy.end(), run_.raw());
    run_.changed();
  }

  // SQUAREM: two plain steps, then one from the extrapolated point.
  double accelerated_step() {
    const Index phase = Index(pace_.count) % kPeriod;
    save(trail_[phase]);
    pace_.remaining = HUGE_VAL;
    const double length = phase + 1 == kPeriod ? extrapolate() : 1;
    if (length == 1) return plain_step(trail_[phase]);
    const double objective = expect();
    if (!(objective >= pace_.recent[0])) {
      restore(trail_[phase]);
      pace_.reach = std::max(length / kGrowth, 2.0);
      return pace_.recent[0];
    }
    if (length == pace_.reach) pace_.reach = std::min(pace_.reach * kGrowth, kLongest);
    save(scored_);
    return maximize(objective);
  }

  double plain_step(const Values& current) {
    const double objective = expect();
    if (pace_.count > 0) {
      const double gain = objective - pace_.recent[0];
      if (gain < 0 && pace_.count > 1) {
        restore(scored_);
        pace_.remaining = 0;
        return pace_.recent[0];
      }
      pace_.remaining = std::abs(gain) * pace_.slowness;
    }
    scored_ = current;
    return maximize(objective);
  }

  // Moves the parameters, unless it returns 1.
  double extrapolate() {
    const Index count = run_.moving_size();
    Values &first = trail_[0], &move = trail_[1];
    bend_.resize(first.size());
    for (Index i = 0; i < count; ++i) {
      bend_[i] = trail_[2][i] - move[i];
      move[i] -= first[i];
      bend_[i] -= move[i];
    }
    const double moved = run_.squared_length(move.data()), bent = run_.squared_length(bend_.data());
    if (!(moved > bent && bent > 0)) return 1;
    const double slowness = std::min(std::sqrt(moved / bent), kLongest);
    pace_.slowness = std::max({slowness, kForgetting * pace_.slowness, kLeastSlowness});
    const double length = std::min(slowness, pace_.reach);
    if (length == 1) return 1;
    for (Index i = 0; i < count; ++i) {
      run_.raw()[i] = first[i] + 2 * length * move[i] + length * length * bend_[i];
    }
    run_.project();
    return length;
  }

  Run& run_;
  const Course course_;
  Values trail_[kPeriod], bend_, scored_;
  Pace pace_;
  bool is_starved_ = false;
};

}  // namespace admix
