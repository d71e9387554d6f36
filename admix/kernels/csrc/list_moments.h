// Moments for many features. Each component lists the rows of a block that it has a share in, and
// then reads only those, with features across lanes. Lanes past d hold junk that nothing reads.
#pragma once

#include "assign.h"
#include "rows.h"

namespace admix {
namespace {

constexpr int kGatherVectors = kVectorBytes == 64 ? 8 : 4;

// Lists `entry(cell, v)` for vector v of each cell of `scratch.costs`, less the lanes to drop.
// `first_row` is the tile's place in its block.
template <Drop What, class Entry>
ADMIX_INLINE void extend_lists(const Shape& s, const Scratch& scratch, Index first_row, Real bound,
                               Entry entry) {
  const Index k = s.k, capacity = s.list_capacity();
  const Tile* cells = scratch.costs;
  Index* listed = scratch.listed;
  Real* r = scratch.list_r;
  Word* rows = scratch.list_rows;
  Words first[kTile];
  ADMIX_EACH(v, kTile) first[v] = Words{} + Word(first_row + v * kLanes);
  for (Index c = 0; c < k; ++c, r += capacity, rows += capacity) {
    Index count = listed[c];
    ADMIX_EACH(v, kTile) {
      const Vec value = entry(cells[c][v], v);
      count += keep_lanes<What>(value, splat(bound), first[v], r + count, rows + count);
    }
    listed[c] = count;
  }
}

ADMIX_INLINE void list_shares(const Shape& s, const Scratch& scratch, const Tile& factor,
                              Index first_row) {
  const auto weighted = [&](Vec share, int v) { return share * factor[v]; };
  extend_lists<Drop::kEqual>(s, scratch, first_row, 0, weighted);
}

ADMIX_INLINE void list_labels(const Shape& s, const Scratch& scratch, const Assignment& assignment,
                              const Tile& weights, Index first_row, Index count) {
  const Index capacity = s.list_capacity();
  Word labels[kTileRows];
  Real r[kTileRows];
  ADMIX_EACH(v, kTile) {
    store(labels + v * kLanes, assignment.label[v]);
    store(r + v * kLanes, weights[v]);
  }
  for (Index i = 0; i < count; ++i) {
    const Index at = labels[i] * capacity + scratch.listed[labels[i]]++;
    scratch.list_r[at] = r[i];
    scratch.list_rows[at] = Word(first_row + i);
  }
}

struct List {
  const Real* r;
  const Word* rows;
  Index count;
};

template <int Count>
ADMIX_NOINLINE void add_diagonal(const Real* data, Index stride, List list, const Real* centre,
                                 double* first_out, double* second_out) {
  Vec first[Count], second[Count];
  ADMIX_EACH(v, Count) first[v] = second[v] = Vec{};
  for (Index m = 0; m < list.count; ++m) {
    const Real* row = data + Index(list.rows[m]) * stride;
    ADMIX_EACH(v, Count) {
      const Vec offset = load(row + v * kLanes) - load(centre + v * kLanes);
      const Vec weighted = offset * list.r[m];
      first[v] += weighted;
      second[v] += weighted * offset;
    }
  }
  ADMIX_EACH(v, Count) {
    add_wide(first_out + v * kLanes, first[v]);
    add_wide(second_out + v * kLanes, second[v]);
  }
}

// Fills a panel P with sqrt(r) (x - loc), so that the second moment is P'P. `list` holds sqrt(r).
template <int Count>
ADMIX_NOINLINE void fill_panel(const Real* data, Index stride, List list, const Real* centre,
                               double* first_out, Vec* panel) {
  Vec first[Count], origin[Count];
  ADMIX_EACH(v, Count) {
    first[v] = Vec{};
    origin[v] = load(centre + v * kLanes);
  }
  for (Index m = 0; m < list.count; ++m) {
    const Real* row = data + Index(list.rows[m]) * stride;
    const Real root = list.r[m];
    ADMIX_EACH(v, Count) {
      const Vec scaled = (load(row + v * kLanes) - origin[v]) * root;
      panel[v * kPanelRows + m] = scaled;
      first[v] += scaled * root;
    }
  }
  ADMIX_EACH(v, Count) add_wide(first_out + v * kLanes, first[v]);
}

// A Height x Count block of P'P. `left` points at the block's first feature in the panel.
template <int Height, int Count>
ADMIX_NOINLINE void add_outer_block(const Real* left, const Vec* right, Index count, double* out,
                                    Index width) {
  Vec sum[Height][Count];
  ADMIX_EACH(i, Height)
    ADMIX_EACH(v, Count) sum[i][v] = Vec{};
  const Vec* end = right + count;
  do {
    Vec across[Count];
    ADMIX_EACH(v, Count) across[v] = right[v * kPanelRows];
    ADMIX_EACH(i, Height) {
      const Real down = left[i / kLanes * kPanelRows * kLanes + i % kLanes];
      ADMIX_EACH(v, Count) sum[i][v] += across[v] * down;
    }
    left += kLanes;
  } while (++right != end);
  ADMIX_EACH(i, Height) {
    ADMIX_EACH(v, Count) add_wide(out + v * kLanes, sum[i][v]);
    out += width;
  }
}

static_assert(kLanes % kOuterRows == 0 || kOuterRows % kLanes == 0, "blocks must not straddle");

// Covers the lower triangle of P'P with register blocks.
inline void add_outer(const Shape& s, const Vec* panel, Index count, double* second) {
  for (Index i = 0; i < s.d; i += kOuterRows) {
    const Index height = smaller(kOuterRows, s.d - i), vectors = ceil_div(i + height, kLanes);
    const Real* left = reinterpret_cast<const Real*>(panel + i / kLanes * kPanelRows) + i % kLanes;
    for (Index v = 0, taken; v < vectors; v += taken) {
      // Two blocks of two vectors keep the multipliers busier than three and one.
      taken = vectors - v == 4 ? 2 : smaller(kOuterVectors, vectors - v);
      with_constant<kOuterRows / 2>(ceil_div(height, 2), [&](auto pairs) {
        with_constant<kOuterVectors>(taken, [&](auto across) {
          add_outer_block<2 * decltype(pairs)::value, across>(
              left, panel + v * kPanelRows, count, second + i * s.width + v * kLanes, s.width);
        });
      });
    }
  }
}

inline void flush_lists(const Shape& s, const Model& model, const Scratch& scratch,
                        const Block& block, double* sums) {
  const SumsLayout at = s.sums();
  const Index vectors = s.width / kLanes;
  for (Index c = 0; c < s.k; ++c) {
    const Index count = scratch.listed[c];
    if (count == 0) continue;
    Real* r = scratch.list_r + c * s.list_capacity();
    const Word* rows = scratch.list_rows + c * s.list_capacity();
    const Real* centre = model.centres + c * s.width;
    double *first = sums + at.first + c * s.width,
           *second = sums + at.second + c * at.second_stride;

    store(r + count, Vec{});
    Vec mass{};
    for (Index m = 0; m < count; m += kLanes) {
      mass += load(r + m);
      if (!s.diagonal) store(r + m, square_root(load(r + m)));
    }
    sums[at.scaled_mass + c] += sum_lanes(mass);

    const Index step = ceil_div(count, ceil_div(count, s.diagonal ? 4 * kPanelRows : kPanelRows));
    for (Index m = 0; m < count; m += step) {
      const List list{r + m, rows + m, smaller(step, count - m)};
      for (Index v = 0; v < vectors; v += kGatherVectors) {
        const Index j = v * kLanes;
        with_constant<kGatherVectors>(vectors - v, [&](auto across) {
          if (s.diagonal) {
            add_diagonal<across>(block.data + j, block.stride, list, centre + j, first + j,
                                 second + j);
          } else {
            fill_panel<across>(block.data + j, block.stride, list, centre + j, first + j,
                               scratch.panel + v * kPanelRows);
          }
        });
      }
      if (!s.diagonal) add_outer(s, scratch.panel, list.count, second);
    }
  }
}

}  // namespace
}  // namespace admix
