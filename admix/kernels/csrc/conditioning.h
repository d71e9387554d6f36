// Gaussians given the observed cells of rows with gaps, in float64. Rows differ in their gaps and
// components do not, so here the components lie across the lanes, in groups.
//
// With precision P, the gaps g have the covariance V = inv(P[g, g]) and the mean -V P[g, :] y, where
// y is the row less the centre, with zeros in the gaps. The row so completed has the observed cells'
// squared distance, and their log determinant is the whole one less log det V.
#pragma once

#include "pack.h"
#include "shares.h"

namespace admix {
namespace {

constexpr int kRowsAtOnce = kTileRows % 6 == 0 ? 6 : 8;
constexpr int kUnrolledGaps = 3;
constexpr double kLogTwoPi = 1.8378770664093453;

using Residuals = Vec[kTileRows];

struct Groups {
  Index k, d, count, triangle;  // a diagonal model's triangle is its diagonal
  bool diagonal;
  explicit Groups(const Shape& s)
      : k(s.k), d(s.d), count(ceil_div(s.k, kLanes)), triangle(s.diagonal ? d : s.factor_size), diagonal(s.diagonal) {}
  Index cell(Index i, Index j) const { return diagonal ? i : i * (i + 1) / 2 + j; }
};

// Each array has one part per group. Spare lanes repeat the last component.
struct Precisions {
  Vec* handicaps;  // [1]
  Vec* centres;    // [d]
  Vec* whitening;  // [triangle]: the inverse of the Cholesky factor
  Vec* matrices;   // [d][d]
  Vec* variances;  // [d]: of a column, given all the others
  Vec* gap_costs;  // [d]

  Precisions(const Groups& g, Arena& arena)
      : handicaps(arena.take<Vec>(g.count)),
        centres(arena.take<Vec>(g.count * g.d)),
        whitening(arena.take<Vec>(g.count * g.triangle)),
        matrices(arena.take<Vec>(g.diagonal ? 0 : g.count * g.d * g.d)),
        variances(arena.take<Vec>(g.count * g.d)),
        gap_costs(arena.take<Vec>(g.count * g.d)) {}

  void pack(const Groups& g, const Mixture& m) const {
    for (Index group = 0; group < g.count; ++group) {
      Vec* white = whitening + group * g.triangle;
      for (int lane = 0; lane < kLanes; ++lane) {
        const Index c = smaller(group * kLanes + lane, g.k - 1);
        const Factor factor(m, c);
        LogProduct determinant;
        for (Index i = 0; i < g.d; ++i) {
          centres[group * g.d + i][lane] = m.loc[c * g.d + i];
          for (Index j = g.diagonal ? i : 0; j <= i; ++j) {
            white[g.cell(i, j)][lane] = factor(g.diagonal ? 0 : i, j);
          }
          determinant.multiply(white[g.cell(i, i)][lane]);
        }
        handicaps[group][lane] = 2 * (determinant.value() - m.log_weights[c]) + g.d * kLogTwoPi;
      }
      invert_factor(g, white);
      pack_precision(g, group, m.rounding);
    }
  }

 private:
  static void invert_factor(const Groups& g, Vec* white) {
    for (Index i = 0; i < g.d; ++i) {
      const Vec inverse = white[g.cell(i, i)] = 1 / white[g.cell(i, i)];
      for (Index j = 0; !g.diagonal && j < i; ++j) {
        Vec sum{};
        for (Index p = j; p < i; ++p) sum += white[g.cell(i, p)] * white[g.cell(p, j)];
        white[g.cell(i, j)] = -sum * inverse;
      }
    }
  }

  void pack_precision(const Groups& g, Index group, const double* rounding) const {
    const Index d = g.d;
    const Vec* white = whitening + group * g.triangle;
    for (Index i = 0; i < d; ++i) {
      Vec sum{};
      for (Index j = g.diagonal ? i : 0; j <= i; ++j) {
        sum = Vec{};
        for (Index p = i; p < (g.diagonal ? i + 1 : d); ++p) {
          sum += white[g.cell(p, i)] * white[g.cell(p, j)];
        }
        if (!g.diagonal) matrices[(group * d + i) * d + j] = matrices[(group * d + j) * d + i] = sum;
      }
      variances[group * d + i] = 1 / sum;
      // The log-weights have paid for every column's cell, and a gap has none.
      Vec& cost = gap_costs[group * d + i] = -kLogTwoPi - sum * (rounding ? rounding[i] : 0);
      for (int lane = 0; lane < kLanes; ++lane) cost[lane] += log(sum[lane]);
    }
  }
};

struct Conditioning {
  Index* gaps;           // [kTileRows][d + 1]: each row's count, and then its columns
  Residuals* residuals;  // [groups][d]
  Vec* block;            // [d][d] and [d]
  Vec* sums;             // [groups][1 + d + triangle]
  Tile* costs;           // [k]

  Conditioning(const Groups& g, Arena& arena)
      : gaps(arena.take<Index>(kTileRows * (g.d + 2))),
        residuals(arena.take<Residuals>(g.count * g.d)),
        block(arena.take<Vec>(g.diagonal ? 0 : g.d * (g.d + 1))),
        sums(arena.take<Vec>(g.count * (1 + g.d + g.triangle))),
        costs(arena.take<Tile>(g.k)) {}
};

// Sweeps rows that are contiguous, `job.rows.row_stride` apart.
class GapSweep {
 public:
  GapSweep(const Job& job, const Groups& g, const Precisions& model, const Conditioning& work)
      : job_(job), g_(g), model_(model), work_(work), shares_(job, work.costs, 0) {
    __builtin_memset(work_.sums, 0, g_.count * sums_each() * sizeof(Vec));
  }

  void run(Index n) {
    for (Index row = 0; row < n; row += kTileRows) {
      const Index count = smaller(kTileRows, n - row);
      for (Index i = 0; i < kTileRows; ++i) find_gaps(i, row + smaller(i, count - 1));
      for (Index group = 0; group < g_.count; ++group) find_costs(group);
      if (job_.task != Task::kMoments) {
        shares_.write_tile(row, count);
        continue;
      }
      shares_.weigh_tile(row, count);
      for (Index group = 0; group < g_.count; ++group) add_sums(group);
    }
  }

  void flush(const SumsLayout& at, double* sums) {
    shares_.add_objective(sums[at.objective]);
    for (Index c = 0; c < g_.k; ++c) {
      const Vec* own = work_.sums + c / kLanes * sums_each();
      const int lane = c % kLanes;
      sums[at.scaled_mass + c] += own[0][lane];
      for (Index i = 0; i < g_.d; ++i) {
        sums[at.first + c * at.width + i] += own[1 + i][lane];
        double* second = sums + at.second + c * at.second_stride + (g_.diagonal ? 0 : i * at.width);
        for (Index j = g_.diagonal ? i : 0; j <= i; ++j) second[j] += own[1 + g_.d + g_.cell(i, j)][lane];
      }
    }
  }

 private:
  Index sums_each() const { return 1 + g_.d + g_.triangle; }
  Index* gaps_of(Index i) const { return work_.gaps + i * (g_.d + 2) + 1; }
  Real& cost_of(Index c, Index i) const { return reinterpret_cast<Real*>(work_.costs + c)[i]; }

  ADMIX_INLINE void find_gaps(Index i, Index row) {
    const double* x = x_[i] = static_cast<const double*>(job_.rows.data) + row * job_.rows.row_stride;
    Index *gaps = gaps_of(i), count = 0;
    for (Index j = 0; j < g_.d; ++j) gaps[count] = j, count += x[j] != x[j];
    gaps[-1] = count;
  }

  // Calls f(count, gaps), with a constant for a small count.
  template <class F>
  ADMIX_INLINE void with_gaps(Index i, F f) const {
    const Index* gaps = gaps_of(i);
    if (gaps[-1] > kUnrolledGaps) return f(gaps[-1], gaps);
    with_constant<kUnrolledGaps>(gaps[-1], [&](auto count) { f(count, gaps); });
  }

  // Leaves V in `block`, by Gauss-Jordan steps. Returns log det V less its single gaps' own.
  template <bool WithLog, class Count>
  ADMIX_INLINE Vec invert(Index group, Count m, const Index* gaps) const {
    Vec *v = work_.block, logs{}, growth = splat(1);
    const Vec *variances = model_.variances + group * g_.d;
    if (m == 1) return v[0] = variances[gaps[0]], logs;
    const Vec* precision = model_.matrices + group * g_.d * g_.d;
    for (Index a = 0; a < m; ++a) {
      for (Index b = 0; b < m; ++b) v[a * m + b] = precision[gaps[a] * g_.d + gaps[b]];
    }
    for (Index p = 0; p < m; ++p) {
      const Vec alone = precision[gaps[p] * (g_.d + 1)], least = alone * 1e-15;
      const Vec inverse = p ? 1 / (v[p * m + p] < least ? least : v[p * m + p]) : variances[gaps[0]];
      if (WithLog && p) growth *= inverse * alone;
      if (WithLog && p % 16 == 15) logs += logarithm(growth), growth = splat(1);
      v[p * m + p] = splat(1);
      for (Index b = 0; b < m; ++b) v[p * m + b] *= inverse;
      for (Index a = 0; a < m; ++a) {
        if (a == p) continue;
        const Vec factor = v[a * m + p];
        v[a * m + p] = Vec{};
        for (Index b = 0; b < m; ++b) v[a * m + b] -= factor * v[p * m + b];
      }
    }
    return WithLog ? logs + logarithm(growth) : logs;
  }

  ADMIX_NOINLINE void find_costs(Index group) const {
    const Index d = g_.d;
    Residuals* y = work_.residuals + group * d;
    for (Index j = 0; j < d; ++j) {
      const Vec centre = model_.centres[group * d + j];
      for (Index i = 0; i < kTileRows; ++i) y[j][i] = x_[i][j] - centre;
    }
    Vec costs[kTileRows];
    for (Index i = 0; i < kTileRows; ++i) {
      with_gaps(i, [&](auto m, const Index* gaps) {
        Vec cost = model_.handicaps[group];
        for (Index a = 0; a < m; ++a) cost += model_.gap_costs[group * d + gaps[a]], y[gaps[a]][i] = Vec{};
        costs[i] = g_.diagonal ? cost : cost - complete(group, m, gaps, y, i);
      });
    }
    for (Index i = 0; i < kTileRows; i += kRowsAtOnce) add_distances(group, y, i, costs + i);
    for (Index c = group * kLanes; c < smaller(g_.k, (group + 1) * kLanes); ++c) {
      for (Index i = 0; i < kTileRows; ++i) cost_of(c, i) = costs[i][c % kLanes];
    }
  }

  template <class Count>
  ADMIX_INLINE Vec complete(Index group, Count m, const Index* gaps, Residuals* y, Index i) const {
    const Index d = g_.d;
    Vec* pull = work_.block + d * d;
    for (Index a = 0; a < m; ++a) {
      const Vec* precision = model_.matrices + (group * d + gaps[a]) * d;
      Vec even{}, odd = d % 2 ? precision[d - 1] * y[d - 1][i] : Vec{};
      for (Index j = 0; j + 1 < d; j += 2) even += precision[j] * y[j][i], odd += precision[j + 1] * y[j + 1][i];
      pull[a] = even + odd;
    }
    const Vec logs = invert<true>(group, m, gaps);
    for (Index a = 0; a < m; ++a) {
      Vec mean{};
      for (Index b = 0; b < m; ++b) mean -= work_.block[a * m + b] * pull[b];
      y[gaps[a]][i] = mean;
    }
    return logs;
  }

  ADMIX_INLINE void add_distances(Index group, const Residuals* y, Index row, Vec* costs) const {
    const Vec* white = model_.whitening + group * g_.triangle;
    Vec distance[kRowsAtOnce];
    ADMIX_EACH(r, kRowsAtOnce) distance[r] = costs[r];
    for (Index i = 0; i < g_.d; ++i) {
      Vec z[kRowsAtOnce] = {};
      for (Index j = g_.diagonal ? i : 0; j <= i; ++j, ++white)
        ADMIX_EACH(r, kRowsAtOnce) z[r] += *white * y[j][row + r];
      ADMIX_EACH(r, kRowsAtOnce) distance[r] += z[r] * z[r];
    }
    ADMIX_EACH(r, kRowsAtOnce) costs[r] = distance[r];
  }

  ADMIX_NOINLINE void add_sums(Index group) const {
    const Index d = g_.d;
    const Residuals* y = work_.residuals + group * d;
    Vec *sums = work_.sums + group * sums_each(), *second = sums + 1 + d, shares[kTileRows] = {};
    for (Index c = group * kLanes; c < smaller(g_.k, (group + 1) * kLanes); ++c) {
      for (Index i = 0; i < kTileRows; ++i) shares[i][c % kLanes] = cost_of(c, i);
    }
    for (Index row = 0; row < kTileRows; row += kRowsAtOnce) {
      Vec* next = second;
      for (Index i = 0; i < d; ++i) {
        Vec weighted[kRowsAtOnce], first = sums[1 + i];
        ADMIX_EACH(r, kRowsAtOnce) first += weighted[r] = shares[row + r] * y[i][row + r];
        sums[1 + i] = first;
        for (Index j = g_.diagonal ? i : 0; j <= i; ++j) {
          Vec sum = *next;
          ADMIX_EACH(r, kRowsAtOnce) sum += weighted[r] * y[j][row + r];
          *next++ = sum;
        }
      }
    }
    const double* rounding = job_.mixture.rounding;
    for (Index i = 0; i < kTileRows; ++i) {
      const Vec r = shares[i];
      sums[0] += r;
      with_gaps(i, [&](auto m, const Index* gaps) {
        if (!g_.diagonal) invert<false>(group, m, gaps);
        for (Index a = 0; a < m; ++a) {
          const Index j = gaps[a];
          // The M-step adds a cell's variance for every row, and a gap has none.
          if (rounding) second[g_.cell(j, j)] -= r * rounding[j];
          if (g_.diagonal) second[j] += r * model_.variances[group * d + j];
          for (Index b = 0; !g_.diagonal && b <= a; ++b) second[g_.cell(j, gaps[b])] += r * work_.block[a * m + b];
        }
      });
    }
  }

  const Job& job_;
  const Groups g_;
  const Precisions model_;
  const Conditioning work_;
  Shares shares_;
  const double* x_[kTileRows];
};

}  // namespace
}  // namespace admix
