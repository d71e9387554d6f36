// The sweep over a range of rows. This file is compiled once per instruction set and precision:
// ADMIX_BITS is 32 or 64, and ADMIX_SYMBOL names the one symbol that it exports.
#include <float.h>

#include "assign.h"
#include "distances.h"
#include "lane_moments.h"
#include "list_moments.h"
#include "sparse_shares.h"

namespace admix {
namespace {

class Sweep {
 public:
  Sweep(const Job& job, Arena model, Arena scratch)
      : job_(job), s_(job), model_(s_, model), scratch_(s_, scratch) {
    const double rate = s_.hard ? 0 : 0.5 / (kLn2 * job.temperature);
    const double most = kSingle ? FLT_MAX : DBL_MAX;
    rate_ = Real(rate < most ? rate : most);
    reach_ = s_.hard ? 0 : -kBelowRounding / rate_;
    const Index bits_of_k = 64 - __builtin_clzll(s_.k);
    tiles_left_ = tiles_per_product_ = larger(1, (kExponentBias - 1) / (kTile * bits_of_k));
  }

  void run(Index begin, Index end, double* sums) {
    const Index steps = cost_steps(s_, model_.header->metric);
    while (begin < end) {
      const Index wanted = smaller(s_.block_rows, end - begin);
      const Block block = next_block(job_.rows, s_, begin, wanted, scratch_.staged);
      Lookahead ahead = look_ahead(block, s_.d, steps);
      for (Index row = 0; row < block.count; row += kTileRows) {
        load_tile(block.data + row * block.stride, block.stride, s_.d, scratch_.columns);
        compute_costs(s_, model_, scratch_, ahead);
        ahead.at += kTileRows * block.stride * sizeof(Real);
        const Index count = smaller(kTileRows, block.count - row);
        if (sums && row == 0) start_block();
        if (!sums) {
          write_tile(begin + row, count);
        } else if (sparse_) {
          list_gaps(s_, scratch_, reach_, row);
        } else {
          add_tile(begin + row, row, count);
        }
      }
      if (sums) finish_block(begin, block, sums);
      begin += block.count;
    }
  }

 private:
  // The first tile's costs choose the method, so the choice does not depend on the threads.
  void start_block() {
    sparse_ = s_.may_be_sparse && density(s_.k, scratch_.costs, reach_) < kSparseDensity;
    for (int lane = 0; lane < kLanes; ++lane) score_[lane] = weight_[lane] = 0;
    if (s_.student) __builtin_memset(scratch_.tail_sums, 0, 2 * s_.k * sizeof(Vec));
    if (s_.by_lists || sparse_) {
      __builtin_memset(scratch_.listed, 0, s_.k * sizeof(Index));
    } else {
      __builtin_memset(scratch_.lane_sums, 0, s_.k * s_.lane_sums * sizeof(Vec));
    }
  }

  // `row` counts from the start of the data, `block_row` from the start of the block.
  ADMIX_INLINE void add_tile(Index row, Index block_row, Index count) {
    Assignment a;
    if (s_.hard) {
      assign_hard(s_.k, scratch_.costs, a);
    } else {
      assign_softly(s_.k, scratch_.costs, rate_, kBelowRounding, a);
    }

    Tile factor;
    score_tile(a, row, count, factor);
    if (s_.hard && s_.by_lists && !s_.student) {
      return list_labels(s_, scratch_, a, factor, block_row, count);
    }
    if (s_.hard) write_indicators(s_.k, a, scratch_.costs);
    if (s_.student) apply_tails(s_.k, factor, scratch_);
    if (s_.by_lanes) return add_to_lanes(s_, model_, scratch_, factor);
    list_shares(s_, scratch_, factor, block_row);
  }

  // Adds to the objective, and sets `factor` to each row's weight over its total.
  ADMIX_INLINE void score_tile(const Assignment& a, Index row, Index count, Tile& factor) {
    Vec cost{}, log_total{}, weight{};
    if (job_.rows.weight || count < kTileRows) {
      load_weights(job_.rows, row, count, factor);
      ADMIX_EACH(v, kTile) {
        weight += factor[v];
        cost += factor[v] * a.lowest[v];
        if (s_.hard) continue;
        log_total += factor[v] * logarithm(a.total[v]);
        factor[v] /= a.total[v];
      }
    } else {
      ADMIX_EACH(v, kTile) {
        cost += a.lowest[v];
        factor[v] = s_.hard ? splat(1) : 1 / a.total[v];
      }
      weight = splat(kTile);
      if (!s_.hard) multiply_totals(a.total);
    }
    add_wide(score_, log_total * Real(job_.temperature) - cost * Real(0.5));
    add_wide(weight_, weight);
  }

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

  ADMIX_NOINLINE void finish_sparse_shares(Index begin, Index count) {
    exponentiate_lists(s_, scratch_, rate_);
    for (Index row = 0; row < count; row += kTileRows) {
      Assignment a;
      Tile factor;
      ADMIX_EACH(v, kTile) {
        a.lowest[v] = load(scratch_.row_lowest + row + v * kLanes);
        a.total[v] = load(scratch_.row_totals + row + v * kLanes);
      }
      score_tile(a, begin + row, smaller(kTileRows, count - row), factor);
      ADMIX_EACH(v, kTile) store(scratch_.row_totals + row + v * kLanes, factor[v]);
    }
    if (job_.rows.weight) return scale_lists<true>(s_, scratch_, scratch_.row_totals);
    scale_lists<false>(s_, scratch_, scratch_.row_totals);
  }

  void finish_block(Index begin, const Block& block, double* sums) {
    if (sparse_) finish_sparse_shares(begin, block.count);
    take_logarithm();
    const SumsLayout at = s_.sums();
    for (int lane = 0; lane < kLanes; ++lane) {
      sums[at.objective] += score_[lane] + weight_[lane] * model_.header->peak;
    }
    for (Index c = 0; s_.student && c < s_.k; ++c) {
      sums[at.mass + c] += sum_lanes(scratch_.tail_sums[2 * c]);
      sums[at.log_scale + c] += sum_lanes(scratch_.tail_sums[2 * c + 1]);
    }
    if (s_.by_lanes && !sparse_) return flush_lanes(s_, scratch_, sums);
    flush_lists(s_, model_, scratch_, block, sums);
  }

  ADMIX_NOINLINE void write_tile(Index row, Index count) const {
    Assignment a;
    if (job_.task == Task::kLabels) {
      assign_hard(s_.k, scratch_.costs, a);
      std::int64_t* out = static_cast<std::int64_t*>(job_.per_row) + row;
      for (Index i = 0; i < count; ++i) out[i] = a.label[i / kLanes][i % kLanes];
    } else if (job_.task == Task::kLogDensity) {
      assign_softly(s_.k, scratch_.costs, rate_, kBelowRounding, a);
      Tile score;
      const Real peak = Real(model_.header->peak);
      ADMIX_EACH(v, kTile) score[v] = logarithm(a.total[v]) - a.lowest[v] * Real(0.5) + peak;
      __builtin_memcpy(static_cast<Real*>(job_.per_row) + row, score, count * sizeof(Real));
    } else {
      if (s_.hard) {
        assign_hard(s_.k, scratch_.costs, a);
        write_indicators(s_.k, a, scratch_.costs);
      } else {
        assign_softly(s_.k, scratch_.costs, rate_, kBelowNormal, a);
      }
      write_shares(a.total, static_cast<Real*>(job_.per_row) + row * s_.k, count);
    }
  }

  void write_shares(const Tile& total, Real* out, Index count) const {
    const Index k = s_.k;
    for (int v = 0; v * kLanes < count; ++v) {
      const Vec factor = 1 / total[v];
      const Index rows = smaller(kLanes, count - v * kLanes);
      // Last columns first: what a whole vector spills into the next row is then overwritten.
      for (Index c = (k - 1) / kLanes * kLanes; c >= 0; c -= kLanes) {
        Vec square[kLanes];
        ADMIX_EACH(j, kLanes) square[j] = scratch_.costs[smaller(c + j, k - 1)][v] * factor;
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
  const Shape s_;
  const Model model_;
  const Scratch scratch_;
  Real rate_;            // from cost to powers of two
  Real reach_;           // a cost further than this above its row's lowest gets no share
  bool sparse_ = false;  // this block's method
  Vec product_ = splat(1);
  Index tiles_per_product_, tiles_left_;
  double score_[kLanes], weight_[kLanes];
};

void sweep(const Job& job, void* model, void* scratch, Index begin, Index end, double* sums) {
  Sweep(job, Arena(model), Arena(scratch)).run(begin, end, sums);
}

}  // namespace

extern const Kernel ADMIX_SYMBOL;
const Kernel ADMIX_SYMBOL = {plan, pack, sweep};

}  // namespace admix
