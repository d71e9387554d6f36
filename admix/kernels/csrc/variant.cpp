// The sweep over a range of rows. This file is compiled once per instruction set and precision:
// ADMIX_BITS is 32 or 64, and ADMIX_SYMBOL names the one symbol that it exports.
#include "distances.h"
#include "lane_moments.h"
#include "list_moments.h"
#include "shares.h"
#include "skew.h"
#include "sparse_shares.h"

namespace admix {
namespace {

class Sweep {
 public:
  Sweep(const Job& job, Arena model, Arena scratch)
      : job_(job),
        s_(job),
        model_(s_, model),
        scratch_(s_, scratch),
        shares_(job, scratch_.costs, model_.header->peak),
        reach_(s_.hard ? 0 : -kBelowRounding / shares_.rate()) {}

  void run(Index begin, Index end, double* sums) {
    const Index steps = cost_steps(s_, model_.header->metric);
    while (begin < end) {
      const Index wanted = smaller(s_.block_rows, end - begin);
      const Block block = next_block(job_.rows, s_, begin, wanted, scratch_.staged);
      Lookahead ahead = look_ahead(block, s_.d, steps);
      for (Index row = 0; row < block.count; row += kTileRows) {
        load_tile(block.data + row * block.stride, block.stride, s_.d, scratch_.columns);
        compute_costs(s_, model_, scratch_, ahead);
        if (s_.skewed) skew_costs(s_, job_.mixture, model_, scratch_);
        ahead.at += kTileRows * block.stride * sizeof(Real);
        const Index count = smaller(kTileRows, block.count - row);
        if (sums && row == 0) start_block();
        if (!sums) {
          shares_.write_tile(begin + row, count);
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
    if (s_.student) __builtin_memset(scratch_.tail_sums, 0, 2 * s_.k * sizeof(Vec));
    if (s_.skewed) __builtin_memset(scratch_.skew_sums, 0, s_.k * (s_.d + 2) * sizeof(Vec));
    if (s_.by_lists || sparse_) {
      __builtin_memset(scratch_.listed, 0, s_.k * sizeof(Index));
    } else {
      __builtin_memset(scratch_.lane_sums, 0, s_.k * s_.lane_sums * sizeof(Vec));
    }
  }

  // `row` counts from the start of the data, `block_row` from the start of the block.
  ADMIX_INLINE void add_tile(Index row, Index block_row, Index count) {
    Assignment a;
    Tile factor;
    shares_.assign(a);
    shares_.score_tile(a, row, count, factor);
    if (s_.hard && s_.by_lists && !s_.student) {
      return list_labels(s_, scratch_, a, factor, block_row, count);
    }
    if (s_.hard) write_indicators(s_.k, a, scratch_.costs);
    if (s_.skewed) add_skew_sums(s_, model_, scratch_, factor);
    if (s_.student) apply_tails(s_.k, factor, scratch_);
    if (s_.by_lanes) return add_to_lanes(s_, model_, scratch_, factor);
    list_shares(s_, scratch_, factor, block_row);
  }

  ADMIX_NOINLINE void finish_sparse_shares(Index begin, Index count) {
    exponentiate_lists(s_, scratch_, shares_.rate());
    for (Index row = 0; row < count; row += kTileRows) {
      Assignment a;
      Tile factor;
      ADMIX_EACH(v, kTile) {
        a.lowest[v] = load(scratch_.row_lowest + row + v * kLanes);
        a.total[v] = load(scratch_.row_totals + row + v * kLanes);
      }
      shares_.score_tile(a, begin + row, smaller(kTileRows, count - row), factor);
      ADMIX_EACH(v, kTile) store(scratch_.row_totals + row + v * kLanes, factor[v]);
    }
    if (job_.rows.weight) return scale_lists<true>(s_, scratch_, scratch_.row_totals);
    scale_lists<false>(s_, scratch_, scratch_.row_totals);
  }

  void finish_block(Index begin, const Block& block, double* sums) {
    if (sparse_) finish_sparse_shares(begin, block.count);
    const SumsLayout at = s_.sums();
    shares_.add_objective(sums[at.objective]);
    for (Index c = 0; s_.student && c < s_.k; ++c) {
      sums[at.mass + c] += sum_lanes(scratch_.tail_sums[2 * c]);
      sums[at.log_scale + c] += sum_lanes(scratch_.tail_sums[2 * c + 1]);
    }
    for (Index i = 0; s_.skewed && i < s_.k * (s_.d + 2); ++i) {
      sums[at.skew + i] += sum_lanes(scratch_.skew_sums[i]);
    }
    if (s_.by_lanes && !sparse_) return flush_lanes(s_, scratch_, sums);
    flush_lists(s_, model_, scratch_, block, sums);
  }

  const Job& job_;
  const Shape s_;
  const Model model_;
  const Scratch scratch_;
  Shares shares_;
  const Real reach_;     // a cost further than this above its row's lowest gets no share
  bool sparse_ = false;  // this block's method
};

void sweep(const Job& job, void* model, void* scratch, Index begin, Index end, double* sums) {
  Sweep(job, Arena(model), Arena(scratch)).run(begin, end, sums);
}

}  // namespace

extern const Kernel ADMIX_SYMBOL;
const Kernel ADMIX_SYMBOL = {plan, pack, sweep};

}  // namespace admix
