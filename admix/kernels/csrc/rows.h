// Brings rows from the caller's array into tiles, with rows across vector lanes.
#pragma once

#include "layout.h"

namespace admix {
namespace {

// Consecutive rows with contiguous features. It may be read in whole vectors and whole tiles.
struct Block {
  const Real* data;
  Index stride, count;
};

// Up to `wanted` rows from `begin`: in place where that is safe, and otherwise copied.
inline Block next_block(const Rows& rows, const Shape& s, Index begin, Index wanted, Real* staged) {
  const Real* from = static_cast<const Real*>(rows.data) + begin * rows.row_stride;
  if ((rows.column_stride == 1 || s.d == 1) && rows.row_stride > 0) {
    // A whole vector loaded from one of the last rows would reach past the array.
    const Index safe = rows.n - ceil_div(s.width - s.d, rows.row_stride) - begin;
    const Index count = smaller(wanted, safe) / kTileRows * kTileRows;
    if (count > 0) return {from, rows.row_stride, count};
  }
  Index row = 0;
  if (rows.row_stride == 1) {
    // Column-major, as data frames are.
    for (; row + kLanes <= wanted; row += kLanes) {
      for (Index j = 0; j < s.d; j += kLanes) {
        Vec square[kLanes];
        ADMIX_EACH(i, kLanes)
          square[i] = load(from + row + smaller(j + i, s.d - 1) * rows.column_stride);
        transpose(square);
        ADMIX_EACH(i, kLanes) store(staged + (row + i) * s.width + j, square[i]);
      }
    }
  }
  // The last row is repeated to fill its tile.
  for (; row < round_up(wanted, kTileRows); ++row) {
    const Real* source = from + smaller(row, wanted - 1) * rows.row_stride;
    Real* target = staged + row * s.width;
    store(target + s.width - kLanes, Vec{});
    for (Index j = 0; j < s.d; ++j) target[j] = source[j * rows.column_stride];
  }
  return {staged, s.width, wanted};
}

template <int Count>
ADMIX_INLINE void transpose_columns(const Real* from, Index stride, Tile* columns) {
  for (int v = 0; v < kTile; ++v) {
    Vec square[kLanes];
    load_transposed(from + v * kLanes * stride, stride, square);
    ADMIX_EACH(j, Count) columns[j][v] = square[j];
  }
}

ADMIX_INLINE void load_tile(const Real* from, Index stride, Index d, Tile* columns) {
  for (Index j = 0; j < d; j += kLanes) {
    if (d - j <= 2) {
      transpose_columns<2>(from + j, stride, columns + j);
    } else if (kLanes > 4 && d - j <= 4) {
      transpose_columns<smaller(4, kLanes)>(from + j, stride, columns + j);
    } else {
      transpose_columns<kLanes>(from + j, stride, columns + j);
    }
  }
}

// Row weights, with zero for the rows that pad a short tile.
ADMIX_INLINE void load_weights(const Rows& rows, Index begin, Index count, Tile& weights) {
  Real values[kTileRows];
  const auto copy = [&](const auto* from) {
    if (count == kTileRows) {
      for (int i = 0; i < kTileRows; ++i) values[i] = Real(from[begin + i]);
    } else {
      for (int i = 0; i < kTileRows; ++i) values[i] = i < count ? Real(from[begin + i]) : 0;
    }
  };
  if (!rows.weight) {
    for (int i = 0; i < kTileRows; ++i) values[i] = i < count;
  } else if (rows.weight_is_float32) {
    copy(static_cast<const float*>(rows.weight));
  } else {
    copy(static_cast<const double*>(rows.weight));
  }
  ADMIX_EACH(v, kTile) weights[v] = load(values + v * kLanes);
}

// Fetches rows ahead a few cache lines at a time, in the shadow of this tile's arithmetic.
struct Lookahead {
  static constexpr Index kLine = 64;
  std::uintptr_t at = 0;  // not a pointer, since it runs past the array; prefetches never fault
  Index lines_per_step = 0;

  ADMIX_INLINE void step() {
    for (Index i = 0; i < lines_per_step; ++i, at += kLine) {
      __builtin_prefetch(reinterpret_cast<const void*>(at), 0, 2);
    }
  }
};

// For the first tile of a block, when each tile takes `steps` steps.
inline Lookahead look_ahead(const Block& block, Index d, Index steps) {
  const Index bytes = kTileRows * block.stride * Index(sizeof(Real));
  if (block.stride > 2 * d) return {};
  return {reinterpret_cast<std::uintptr_t>(block.data) + larger(bytes, 4096),
          ceil_div(bytes, Lookahead::kLine * steps)};
}

}  // namespace
}  // namespace admix
