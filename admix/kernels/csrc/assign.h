// From one tile's costs to its responsibilities.
#pragma once

#include "elementary.h"
#include "layout.h"

namespace admix {
namespace {

// In powers of two below a row's best component: what a sum cannot feel, and what is subnormal.
constexpr Real kBelowRounding = -(kMantissaBits + 1);
constexpr Real kBelowNormal = 2 - kExponentBias;

struct Assignment {
  Tile lowest;              // cost
  Tile total;               // of the unnormalised responsibilities
  Words label[kTile] = {};  // set by hard assignments
};

template <int Count>
ADMIX_INLINE void exponentiate(Tile* costs, const Tile& lowest, Real rate, Real cutoff,
                               Tile& total) {
  Vec t[Count * kTile];
  ADMIX_EACH(i, Count * kTile) t[i] = (lowest[i % kTile] - costs[i / kTile][i % kTile]) * rate;
  exp2_above(t, splat(cutoff));
  ADMIX_EACH(i, Count * kTile) {
    costs[i / kTile][i % kTile] = t[i];
    total[i % kTile] += t[i];
  }
}

ADMIX_INLINE void find_lowest(Index k, const Tile* costs, Tile& lowest) {
  ADMIX_EACH(v, kTile) lowest[v] = costs[0][v];
  for (Index c = 1; c < k; ++c)
    ADMIX_EACH(v, kTile) lowest[v] = lesser(costs[c][v], lowest[v]);
}

// Replaces each cost by 2^((lowest - cost) * rate).
ADMIX_INLINE void assign_softly(Index k, Tile* costs, Real rate, Real cutoff, Assignment& out) {
  Tile lowest, total = {};
  find_lowest(k, costs, lowest);
  Index c = 0;
  // Three vectors alone would leave the multipliers waiting.
  if constexpr (kTile < 4) {
    for (; c + 2 <= k; c += 2) exponentiate<2>(costs + c, lowest, rate, cutoff, total);
  }
  for (; c < k; ++c) exponentiate<1>(costs + c, lowest, rate, cutoff, total);
  ADMIX_EACH(v, kTile) {
    out.lowest[v] = lowest[v];
    out.total[v] = total[v];
  }
}

// Ties go to the lowest index.
ADMIX_INLINE void assign_hard(Index k, const Tile* costs, Assignment& out) {
  Tile lowest;
  Words label[kTile] = {};
  ADMIX_EACH(v, kTile) lowest[v] = costs[0][v];
  for (Index c = 1; c < k; ++c) {
    ADMIX_EACH(v, kTile) {
      label[v] = costs[c][v] < lowest[v] ? Words{} + Word(c) : label[v];
      lowest[v] = lesser(costs[c][v], lowest[v]);
    }
  }
  ADMIX_EACH(v, kTile) {
    out.lowest[v] = lowest[v];
    out.label[v] = label[v];
    out.total[v] = splat(1);
  }
}

ADMIX_INLINE void write_indicators(Index k, const Assignment& assignment, Tile* shares) {
  for (Index c = 0; c < k; ++c) {
    ADMIX_EACH(v, kTile) shares[c][v] = assignment.label[v] == Word(c) ? splat(1) : Vec{};
  }
}

// Sums r and r log u, then multiplies the shares by u. Here r = share * factor.
ADMIX_INLINE void apply_tails(Index k, const Tile& factor, const Scratch& scratch) {
  for (Index c = 0; c < k; ++c) {
    Vec mass{}, log_scale{};
    ADMIX_EACH(v, kTile) {
      const Vec r = scratch.costs[c][v] * factor[v];
      mass += r;
      log_scale += r * scratch.tail_u[2 * c + 1][v];
      scratch.costs[c][v] *= scratch.tail_u[2 * c][v];
    }
    scratch.tail_sums[2 * c] += mass;
    scratch.tail_sums[2 * c + 1] += log_scale;
  }
}

}  // namespace
}  // namespace admix
