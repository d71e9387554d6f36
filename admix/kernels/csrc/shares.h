// What every sweep does with a tile's costs: responsibilities, the objective and per-row results.
#pragma once

#include <float.h>

#include "assign.h"
#include "rows.h"

namespace admix {
namespace {

// A cost is -2 (log(weight * density) - peak).
class Shares {
 public:
  Shares(const Job& job, Tile* costs, double peak)
      : job_(job), k_(job.mixture.k), hard_(job.temperature == 0), costs_(costs), peak_(peak) {
    const double rate = hard_ ? 0 : 0.5 / (kLn2 * job.temperature);
    const double most = kSingle ? FLT_MAX : DBL_MAX;
    rate_ = Real(rate < most ? rate : most);
    const Index bits_of_k = 64 - __builtin_clzll(k_);
    tiles_left_ = tiles_per_product_ = larger(1, (kExponentBias - 1) / (kTile * bits_of_k));
  }

  // From cost to powers of two.
  Real rate() const { return rate_; }

  ADMIX_INLINE void assign(Assignment& a) const {
    if (hard_) return assign_hard(k_, costs_, a);
    assign_softly(k_, costs_, rate_, kBelowRounding, a);
  }

  // Adds to the objective, and sets `factor` to each row's weight over its total.
  ADMIX_INLINE void score_tile(const Assignment& a, Index row, Index count, Tile& factor) {
    Vec cost{}, log_total{}, weight{};
    if (job_.rows.weight || count < kTileRows) {
      load_weights(job_.rows, row, count, factor);
      ADMIX_EACH(v, kTile) {
        weight += factor[v];
        cost += factor[v] * a.lowest[v];
        if (hard_) continue;
        log_total += factor[v] * logarithm(a.total[v]);
        factor[v] /= a.total[v];
      }
    } else {
      ADMIX_EACH(v, kTile) {
        cost += a.lowest[v];
        factor[v] = hard_ ? splat(1) : 1 / a.total[v];
      }
      weight = splat(kTile);
      if (!hard_) multiply_totals(a.total);
    }
    add_wide(score_, log_total * Real(job_.temperature) - cost * Real(0.5));
    add_wide(weight_, weight);
  }

  // Both steps. Each cost becomes its responsibility times the row's weight.
  ADMIX_INLINE void weigh_tile(Index row, Index count) {
    Assignment a;
    Tile factor;
    assign(a);
    score_tile(a, row, count, factor);
    if (hard_) write_indicators(k_, a, costs_);
    for (Index c = 0; c < k_; ++c)
      ADMIX_EACH(v, kTile) costs_[c][v] *= factor[v];
  }

  // Of the tiles since the last call.
  void add_objective(double& objective) {
    take_logarithm();
    for (int lane = 0; lane < kLanes; ++lane) {
      objective += score_[lane] + weight_[lane] * peak_;
      score_[lane] = weight_[lane] = 0;
    }
  }

  ADMIX_NOINLINE void write_tile(Index row, Index count) const {
    Assignment a;
    if (job_.task == Task::kLabels) {
      assign_hard(k_, costs_, a);
      std::int64_t* out = static_cast<std::int64_t*>(job_.per_row) + row;
      for (Index i = 0; i < count; ++i) out[i] = a.label[i / kLanes][i % kLanes];
    } else if (job_.task == Task::kLogDensity) {
      assign_softly(k_, costs_, rate_, kBelowRounding, a);
      Tile score;
      const Real peak = Real(peak_);
      ADMIX_EACH(v, kTile) score[v] = logarithm(a.total[v]) - a.lowest[v] * Real(0.5) + peak;
      __builtin_memcpy(static_cast<Real*>(job_.per_row) + row, score, count * sizeof(Real));
    } else {
      if (hard_) {
        assign_hard(k_, costs_, a);
        write_indicators(k_, a, costs_);
      } else {
        assign_softly(k_, costs_, rate_, kBelowNormal, a);
      }
      write_shares(a.total, static_cast<Real*>(job_.per_row) + row * k_, count);
    }
  }

 private:
  // Totals lie between 1 and k, so one logarithm of their product serves several tiles.
  ADMIX_INLINE void multiply_totals(const Tile& total) {
    ADMIX_EACH(v, kTile) product_ *= total[v];
    if (--tiles_left_ == 0) take_logarithm();
  }

  void take_logarithm() {
    add_wide(score_, logarithm(product_) * Real(job_.temperature));
    product_ = splat(1);
    tiles_left_ = tiles_per_product_;
  }

  void write_shares(const Tile& total, Real* out, Index count) const {
    const Index k = k_;
    for (int v = 0; v * kLanes < count; ++v) {
      const Vec factor = 1 / total[v];
      const Index rows = smaller(kLanes, count - v * kLanes);
      // Last columns first: what a whole vector spills into the next row is then overwritten.
      for (Index c = (k - 1) / kLanes * kLanes; c >= 0; c -= kLanes) {
        Vec square[kLanes];
        ADMIX_EACH(j, kLanes) square[j] = costs_[smaller(c + j, k - 1)][v] * factor;
        transpose(square);
        for (Index i = 0; i < rows; ++i) {
          const Index at = (v * kLanes + i) * k + c;
          if (at + kLanes <= count * k) {
            store(out + at, square[i]);
          } else {
            for (Index j = 0; j < k - c; ++j) out[at + j] = square[i][j];
          }
        }
      }
    }
  }

  const Job& job_;
  const Index k_;
  const bool hard_;
  Tile* const costs_;
  const double peak_;
  Real rate_;
  Vec product_ = splat(1);
  Index tiles_per_product_, tiles_left_;
  double score_[kLanes] = {}, weight_[kLanes] = {};
};

}  // namespace
}  // namespace admix
