// The cost of every component for one tile of rows.
#pragma once

#include "elementary.h"
#include "pack.h"
#include "rows.h"

namespace admix {
namespace {

constexpr Index kFeatureChunk = 64;  // of a tile, this many columns stay in the L1 cache

// Forward substitution for features [begin, begin + Count). It takes as many operations as a
// product with the inverse factor, and needs no inverse. Returns the rest of the factor.
template <int Count, bool Keep>
ADMIX_INLINE const Real* solve_block(Index begin, const Real* factor, const Real* centre,
                                     const Tile* columns, Tile* solved, Tile& distance) {
  Vec y[Count][kTile];
  ADMIX_EACH(i, Count)
    ADMIX_EACH(v, kTile) y[i][v] = columns[begin + i][v] - centre[begin + i];
  for (Index j = 0; j < begin; ++j, factor += Count) {
    Vec known[kTile];
    ADMIX_EACH(v, kTile) known[v] = solved[j][v];
    ADMIX_EACH(i, Count)
      ADMIX_EACH(v, kTile) y[i][v] -= known[v] * factor[i];
  }
  ADMIX_EACH(j, Count) {
    const Real inverse_pivot = *factor++;
    ADMIX_UNROLL
    for (int i = j + 1; i < Count; ++i, ++factor) {
      ADMIX_EACH(v, kTile) y[i][v] -= y[j][v] * *factor;
    }
    ADMIX_EACH(v, kTile) {
      if (Keep) solved[begin + j][v] = y[j][v];
      const Vec white = y[j][v] * inverse_pivot;
      distance[v] += white * white;
    }
  }
  return factor;
}

// Head is the size of the first block; More says whether others follow.
template <int Head, bool More>
ADMIX_NOINLINE void triangular_costs(const Shape& s, const Model& model, const Scratch& scratch,
                                     Index count, Lookahead ahead) {
  const Index d = s.d, width = s.width, factor_stride = s.tied ? 0 : s.factor_size;
  const Real *factors = model.factors, *centre = model.centres, *handicaps = model.handicaps;
  const Tile* columns = scratch.columns;
  Tile *solved = scratch.solved, *costs = scratch.costs;
  for (Index c = 0; c < count; ++c, factors += factor_stride, centre += width) {
    Tile distance;
    ADMIX_EACH(v, kTile) distance[v] = splat(handicaps[c]);
    ahead.step();
    const Real* factor = solve_block<Head, More>(0, factors, centre, columns, solved, distance);
    for (Index begin = Head; More && begin < d; begin += kSolveRows) {
      ahead.step();
      factor = solve_block<kSolveRows, true>(begin, factor, centre, columns, solved, distance);
    }
    ADMIX_EACH(v, kTile) costs[c][v] = distance[v];
  }
}

// Summing chunk by chunk also keeps float32 accurate over very many features.
template <bool Fused>
ADMIX_NOINLINE void diagonal_costs(const Shape& s, const Model& model, const Tile* columns,
                                   Tile* costs, Lookahead ahead) {
  const Index d = s.d, k = s.padded_k;
  for (Index begin = 0; begin < d; begin += kFeatureChunk) {
    const Index end = smaller(begin + kFeatureChunk, d);
    for (Index c = 0; c < k; c += kDiagonalGroup) {
      ahead.step();
      Vec distance[kDiagonalGroup][kTile];
      ADMIX_EACH(g, kDiagonalGroup) {
        ADMIX_EACH(v, kTile) distance[g][v] = splat(begin ? 0 : model.handicaps[c + g]);
      }
      const Axis* axis = model.axes + c * d + begin * kDiagonalGroup;
      for (Index j = begin; j < end; ++j, axis += kDiagonalGroup) {
        ADMIX_EACH(g, kDiagonalGroup)
          ADMIX_EACH(v, kTile) {
            const Vec white = Fused ? columns[j][v] * axis[g].inverse_sd - axis[g].shift
                                    : (columns[j][v] - axis[g].shift) * axis[g].inverse_sd;
            distance[g][v] += white * white;
          }
      }
      ADMIX_EACH(g, kDiagonalGroup)
        ADMIX_EACH(v, kTile) {
          costs[c + g][v] = begin ? costs[c + g][v] + distance[g][v] : distance[g][v];
        }
    }
  }
}

// Turns squared distances into Student t costs, and notes u and log u.
ADMIX_NOINLINE void student_costs(const Shape& s, const Model& model, const Scratch& scratch) {
  for (Index c = 0; c < s.k; ++c) {
    const Tail tail = model.tails[c];
    ADMIX_EACH(v, kTile) {
      const Vec q = scratch.costs[c][v] * tail.inverse_df, sum = 1 + q;
      Vec inverse;
      const Vec log_sum = logarithm(sum, inverse);
      // The second term restores what 1 + q rounded away, which a large df would magnify.
      const Vec log1p = log_sum + (q - (sum - 1)) * inverse;
      scratch.costs[c][v] = tail.handicap + tail.power * log1p;
      scratch.tail_u[2 * c][v] = tail.peak_u * inverse;
      scratch.tail_u[2 * c + 1][v] = tail.log_peak_u - log1p;
    }
  }
}

// How often `compute_costs` steps its Lookahead.
inline Index cost_steps(const Shape& s, Metric metric) {
  if (metric == Metric::kTriangular) return s.k * ceil_div(s.d, kSolveRows);
  if (metric == Metric::kWhitened) return ceil_div(s.d, kSolveRows);
  return s.padded_k / kDiagonalGroup * ceil_div(s.d, kFeatureChunk);
}

ADMIX_INLINE void compute_costs(const Shape& s, const Model& model, const Scratch& scratch,
                                Lookahead ahead) {
  const Metric metric = model.header->metric;
  if (metric == Metric::kFused) {
    diagonal_costs<true>(s, model, scratch.columns, scratch.costs, ahead);
  } else if (metric == Metric::kCentred) {
    diagonal_costs<false>(s, model, scratch.columns, scratch.costs, ahead);
  } else {
    const Index count = metric == Metric::kWhitened ? 1 : s.k;
    with_constant<kSolveRows>(first_block_rows(s.d), [&](auto head) {
      if (s.d > kSolveRows) return triangular_costs<head, true>(s, model, scratch, count, ahead);
      triangular_costs<head, false>(s, model, scratch, count, ahead);
    });
    if (metric == Metric::kWhitened) {
      diagonal_costs<true>(s, model, scratch.solved, scratch.costs, Lookahead{});
    }
  }
  if (s.student) student_costs(s, model, scratch);
}

}  // namespace
}  // namespace admix
