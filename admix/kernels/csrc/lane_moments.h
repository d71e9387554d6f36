// Moments for few features: rows stay across lanes, and each sum is a vector until its block ends.
#pragma once

#include "layout.h"

namespace admix {
namespace {

constexpr int kUnrolledFeatures = 8;

// `d` is an integral_constant, for which the compiler unrolls the loops, or a plain int.
template <bool Diagonal, int MaxFeatures, class Count>
ADMIX_NOINLINE void add_to_lanes(Count d, const Shape& s, const Model& model,
                                 const Scratch& scratch, const Tile& factor) {
  const Index k = s.k, width = s.width;
  const Tile *columns = scratch.columns, *shares = scratch.costs;
  const Real* centre = model.centres;
  Vec* next = scratch.lane_sums;
  const auto add = [&](auto term) {
    Vec sum = *next;
    ADMIX_EACH(v, kTile) sum += term(v);
    *next++ = sum;
  };
  for (Index c = 0; c < k; ++c, centre += width) {
    Tile r, offsets[MaxFeatures];
    ADMIX_EACH(v, kTile) r[v] = shares[c][v] * factor[v];
    add([&](int v) { return r[v]; });
    for (int i = 0; i < d; ++i) {
      Tile weighted;
      ADMIX_EACH(v, kTile) {
        offsets[i][v] = columns[i][v] - centre[i];
        weighted[v] = r[v] * offsets[i][v];
      }
      add([&](int v) { return weighted[v]; });
      for (int j = Diagonal ? i : 0; j <= i; ++j) {
        add([&](int v) { return weighted[v] * offsets[j][v]; });
      }
    }
  }
}

ADMIX_INLINE void add_to_lanes(const Shape& s, const Model& model, const Scratch& scratch,
                               const Tile& factor) {
  if (s.diagonal) return add_to_lanes<true, kMaxLaneFeatures>(int(s.d), s, model, scratch, factor);
  if (s.d > kUnrolledFeatures)
    return add_to_lanes<false, kMaxLaneFeatures>(int(s.d), s, model, scratch, factor);
  with_constant<kUnrolledFeatures>(
      s.d, [&](auto d) { add_to_lanes<false, d>(d, s, model, scratch, factor); });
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
