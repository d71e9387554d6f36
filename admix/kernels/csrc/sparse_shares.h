// The softmax for rows that are near few components. It lists first, and at the end of the block
// takes the exponential of the listed entries alone.
#pragma once

#include "list_moments.h"

namespace admix {
namespace {

// The part of a tile's costs that lie within `reach` of their row's lowest.
inline double density(Index k, const Tile* costs, Real reach) {
  Tile lowest;
  find_lowest(k, costs, lowest);
  Vec near{};
  for (Index c = 0; c < k; ++c)
    ADMIX_EACH(v, kTile) near += costs[c][v] - lowest[v] > reach ? Vec{} : splat(1);
  return sum_lanes(near) / double(k * kTileRows);
}

// Lists the gap, lowest - cost, of those costs. NaN is listed too, and so reaches the sums.
ADMIX_INLINE void list_gaps(const Shape& s, const Scratch& scratch, Real reach, Index first_row) {
  Tile lowest;
  find_lowest(s.k, scratch.costs, lowest);
  ADMIX_EACH(v, kTile) {
    store(scratch.row_lowest + first_row + v * kLanes, lowest[v]);
    store(scratch.row_totals + first_row + v * kLanes, Vec{});
  }
  const auto gap = [&](Vec cost, int v) { return lowest[v] - cost; };
  extend_lists<Drop::kBelow>(s, scratch, first_row, -reach, gap);
}

// Replaces each listed gap by 2^(gap * rate), and adds that to its row's total.
ADMIX_NOINLINE void exponentiate_lists(const Shape& s, const Scratch& scratch, Real rate) {
  Real* totals = scratch.row_totals;
  for (Index c = 0; c < s.k; ++c) {
    const Index count = scratch.listed[c];
    Real* r = scratch.list_r + c * s.list_capacity();
    const Word* rows = scratch.list_rows + c * s.list_capacity();
    ADMIX_EACH(v, kListStep) store(r + count + v * kLanes, Vec{});
    for (Index m = 0; m < count; m += kListStep * kLanes) {
      Vec t[kListStep];
      ADMIX_EACH(v, kListStep) t[v] = load(r + m + v * kLanes) * rate;
      exp2_above(t, splat(kBelowRounding));
      ADMIX_EACH(v, kListStep) store(r + m + v * kLanes, t[v]);
    }
    ADMIX_UNROLL_BY_4
    for (Index m = 0; m < count; ++m) totals[rows[m]] += r[m];
  }
}

// Multiplies each entry by its row's factor. Weighted says that some may become zero, and be cut.
template <bool Weighted>
ADMIX_NOINLINE void scale_lists(const Shape& s, const Scratch& scratch, const Real* factors) {
  for (Index c = 0; c < s.k; ++c) {
    const Index count = scratch.listed[c];
    Real* r = scratch.list_r + c * s.list_capacity();
    Word* rows = scratch.list_rows + c * s.list_capacity();
    Index kept = 0;
    ADMIX_UNROLL_BY_4
    for (Index m = 0; m < count; ++m) {
      const Real share = r[m] * factors[rows[m]];
      r[kept] = share;
      if (Weighted) rows[kept] = rows[m];
      kept += !Weighted || share != 0;
    }
    scratch.listed[c] = kept;
  }
}

}  // namespace
}  // namespace admix
