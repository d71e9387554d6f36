// Moments for few features: rows stay across lanes, and each sum is a vector until its block ends.
#pragma once

#include "layout.h"

namespace admix {
namespace {

template <int D, bool Diagonal>
ADMIX_NOINLINE void add_to_lanes(const Shape& s, const Model& model, const Scratch& scratch,
                                 const Tile& factor) {
  constexpr int kSums = 1 + D + (Diagonal ? D : D * (D + 1) / 2);
  const Index k = s.k, width = s.width;
  const Tile *columns = scratch.columns, *shares = scratch.costs;
  const Real* centre = model.centres;
  Vec* sums = scratch.lane_sums;
  for (Index c = 0; c < k; ++c, sums += kSums, centre += width) {
    Vec r[kTile], offset[D][kTile];
    ADMIX_EACH(v, kTile) r[v] = shares[c][v] * factor[v];
    ADMIX_EACH(i, D) ADMIX_EACH(v, kTile) offset[i][v] = columns[i][v] - centre[i];
    Vec* next = sums;
    const auto add = [&](auto term) {
      Vec sum = *next;
      ADMIX_EACH(v, kTile) sum += term(v);
      *next++ = sum;
    };
    add([&](int v) { return r[v]; });
    ADMIX_EACH(i, D) {
      Vec weighted[kTile];
      ADMIX_EACH(v, kTile) weighted[v] = r[v] * offset[i][v];
      add([&](int v) { return weighted[v]; });
      ADMIX_UNROLL for (int j = Diagonal ? i : 0; j <= i; ++j) {
        add([&](int v) { return weighted[v] * offset[j][v]; });
      }
    }
  }
}

ADMIX_INLINE void add_to_lanes(const Shape& s, const Model& model, const Scratch& scratch,
                               const Tile& factor) {
  with_constant<kMaxLaneFeatures>(s.d, [&](auto d) {
    if (s.diagonal) return add_to_lanes<d, true>(s, model, scratch, factor);
    add_to_lanes<d, false>(s, model, scratch, factor);
  });
}

inline void flush_lanes(const Shape& s, const Scratch& scratch, double* sums) {
  const SumsLayout at = s.sums();
  const Vec* next = scratch.lane_sums;
  for (Index c = 0; c < s.k; ++c) {
    sums[at.scaled_mass + c] += sum_lanes(*next++);
    double* second = sums + at.second + c * at.second_stride;
    for (Index i = 0; i < s.d; ++i) {
      sums[at.first + c * s.width + i] += sum_lanes(*next++);
      double* row = s.diagonal ? second : second + i * s.width;
      for (Index j = s.diagonal ? i : 0; j <= i; ++j) row[j] += sum_lanes(*next++);
    }
  }
}

}  // namespace
}  // namespace admix
