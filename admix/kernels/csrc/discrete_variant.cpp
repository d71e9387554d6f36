// The sweep of Poisson, binomial and categorical columns, in float64. A tile of rows becomes its
// sufficient statistics, in which the costs and the sums are both linear. A tile with gaps also has
// a feature per column that says whether it was observed.
#include <math.h>

#include "shares.h"

namespace admix {
namespace {

constexpr int kGroup = 3;  // components that share a load of the features
constexpr int kTabulated = 256;

const double* log_factorials() {
  static const struct Table {
    double of[kTabulated] = {};
    Table() {
      for (int i = 2; i < kTabulated; ++i) of[i] = lgamma(i + 1.0);
    }
  } table;
  return table.of;
}

ADMIX_INLINE Vec log_factorial(Vec x, const double* table) {
  const Vec small = x > 0 ? lesser(x, splat(kTabulated - 1)) : Vec{};
  const Words index = (Words)(small + kRounder) & (kTabulated - 1);
  Vec found;
  ADMIX_EACH(lane, kLanes) found[lane] = table[index[lane]];
  return found;
}

// Stirling's series, which is exact to rounding past the table.
ADMIX_INLINE Vec large_log_factorial(Vec x) {
  Vec inverse;
  const Vec log_x = logarithm(x, inverse);
  return (x + 0.5) * log_x - x + 0.91893853320467274 + inverse * (1 / 12.0 - inverse * inverse / 360);
}

struct Layout {
  Index k, d, m, features;
  explicit Layout(const Job& job)
      : k(job.mixture.k), d(job.rows.d), m(job.mixture.statistics), features(m + d) {}

  SumsLayout sums() const {
    const Index first = 1 + 3 * k;
    return {m, d, 0, 1, 1 + k, 1 + 2 * k, first, first + k * m, 0, first + k * features};
  }
};

struct Slopes {
  double* by_feature;  // [k][features]
  double* handicaps;   // [2][k]: for complete tiles, and for those with gaps
  Slopes(const Layout& at, Arena& arena)
      : by_feature(arena.take<double>(at.k * at.features)), handicaps(arena.take<double>(2 * at.k)) {}
};

struct Work {
  Tile *columns, *features, *costs;
  Vec* sums;  // [k][features + 2]; the last two are the masses of complete tiles and of the others
  Real* staged;
  Work(const Shape& s, const Layout& at, Arena& arena)
      : columns(arena.take<Tile>(s.width)),
        features(arena.take<Tile>(at.features)),
        costs(arena.take<Tile>(at.k)),
        sums(arena.take<Vec>(at.k * (at.features + 2))),
        staged(arena.take<Real>(s.block_rows * s.width)) {}
};

Plan plan_discrete(const Job& job) {
  const Layout at(job);
  Arena model(nullptr), scratch(nullptr);
  Slopes(at, model);
  Work(Shape(job), at, scratch);
  return {model.used(), scratch.used(), kTileRows, at.sums()};
}

// Writes a column's slopes, and returns its log partition.
double pack_column(const Column& column, const double* raw, double* slopes) {
  if (column.kind != Kind::kCategorical) {
    *slopes = -2 * *raw;
    if (column.kind == Kind::kPoisson) return exp(*raw);
    const double trials = double(column.size), softplus = fmax(*raw, 0) + log1p(exp(-fabs(*raw)));
    return trials * softplus - (column.size > 1 ? lgamma(trials + 1) : 0);
  }
  double top = raw[0], total = 0;
  for (Index level = 1; level < column.size; ++level) top = fmax(top, raw[level]);
  for (Index level = 0; level < column.size; ++level) total += exp(raw[level] - top);
  top += log(total);
  for (Index level = 0; level < column.size; ++level) slopes[level] = -2 * (raw[level] - top);
  return 0;
}

void pack_discrete(const Job& job, void* memory) {
  const Layout at(job);
  Arena arena(memory);
  const Slopes model(at, arena);
  for (Index c = 0; c < at.k; ++c) {
    double* slopes = model.by_feature + c * at.features;
    model.handicaps[c] = model.handicaps[at.k + c] = -2 * job.mixture.log_weights[c];
    for (Index j = 0; j < at.d; ++j) {
      const Column& column = job.mixture.columns[j];
      const double* raw = job.mixture.loc + c * at.m + column.first;
      model.handicaps[c] += slopes[at.m + j] = 2 * pack_column(column, raw, slopes + column.first);
    }
  }
}

class DiscreteSweep {
 public:
  DiscreteSweep(const Job& job, Arena model, Arena scratch)
      : job_(job), s_(job), at_(job), model_(at_, model), work_(s_, at_, scratch), shares_(job, work_.costs, 0) {}

  void run(Index begin, Index end, double* sums) {
    if (sums) __builtin_memset(work_.sums, 0, at_.k * (at_.features + 2) * sizeof(Vec));
    while (begin < end) {
      const Block block =
          next_block(job_.rows, s_, begin, smaller(s_.block_rows, end - begin), work_.staged);
      Lookahead ahead = look_ahead(block, s_.d, 1);
      for (Index row = 0; row < block.count; row += kTileRows) {
        const Index count = smaller(kTileRows, block.count - row);
        load_tile(block.data + row * block.stride, block.stride, s_.d, work_.columns);
        ahead.step();
        expand();
        by_groups([&](Index c, auto size) { find_costs<size>(c); });
        if (!sums) {
          shares_.write_tile(begin + row, count);
          continue;
        }
        shares_.weigh_tile(begin + row, count);
        by_groups([&](Index c, auto size) { add_sums<size>(c); });
      }
      begin += block.count;
    }
    if (sums) flush(sums);
  }

 private:
  template <class F>
  ADMIX_INLINE void by_groups(F f) const {
    for (Index c = 0; c < at_.k; c += kGroup) {
      with_constant<kGroup>(at_.k - c, [&](auto size) { f(c, size); });
    }
  }

  ADMIX_NOINLINE void expand() {
    Tile sum = {}, base = {};
    for (Index j = 0; j < at_.d; ++j)
      ADMIX_EACH(v, kTile) sum[v] += work_.columns[j][v];
    ADMIX_EACH(v, kTile - 1) sum[0] += sum[v + 1];
    const double total = sum_lanes(sum[0]);
    has_gaps_ = total != total;
    for (Index j = 0; j < at_.d; ++j) {
      const Column column = job_.mixture.columns[j];
      Tile x, *features = work_.features + column.first;
      ADMIX_EACH(v, kTile) x[v] = work_.columns[j][v];
      if (has_gaps_) {
        ADMIX_EACH(v, kTile) work_.features[at_.m + j][v] = x[v] == x[v] ? splat(1) : Vec{};
      }
      if (column.kind == Kind::kCategorical) {
        Vec code = splat(Real(column.lowest));
        for (Index level = 0; level < column.size; ++level, code += 1)
          ADMIX_EACH(v, kTile) features[level][v] = x[v] == code ? splat(1) : Vec{};
        continue;
      }
      ADMIX_EACH(v, kTile) (*features)[v] = x[v] == x[v] ? x[v] : Vec{};
      if (column.kind == Kind::kBinomial && column.size == 1) continue;
      add_log_factorials(x, base);
      if (column.kind == Kind::kPoisson) continue;
      ADMIX_EACH(v, kTile) x[v] = Real(column.size) - x[v];
      add_log_factorials(x, base);
    }
    ADMIX_EACH(v, kTile) base_[v] = 2 * base[v];
  }

  // A gap adds nothing.
  ADMIX_INLINE void add_log_factorials(const Tile& x, Tile& to) const {
    Vec past{};
    ADMIX_EACH(v, kTile) past = x[v] >= kTabulated ? x[v] : past;
    const bool any_past = sum_lanes(past) > 0;
    ADMIX_EACH(v, kTile) {
      Vec found = log_factorial(x[v], table_);
      if (any_past) found = x[v] >= kTabulated ? large_log_factorial(x[v]) : found;
      to[v] += found;
    }
  }

  template <int Size>
  ADMIX_NOINLINE void find_costs(Index c) const {
    const Index stride = at_.features, count = has_gaps_ ? stride : at_.m;
    const double* slopes = model_.by_feature + c * stride;
    const Tile* features = work_.features;
    Vec cost[Size][kTile];
    ADMIX_EACH(g, Size)
      ADMIX_EACH(v, kTile) cost[g][v] = base_[v] + model_.handicaps[has_gaps_ * at_.k + c + g];
    for (Index f = 0; f < count; ++f)
      ADMIX_EACH(g, Size)
        ADMIX_EACH(v, kTile) cost[g][v] += features[f][v] * slopes[g * stride + f];
    ADMIX_EACH(g, Size)
      ADMIX_EACH(v, kTile) work_.costs[c + g][v] = cost[g][v];
  }

  template <int Size>
  ADMIX_NOINLINE void add_sums(Index c) const {
    const Index stride = at_.features + 2, count = has_gaps_ ? at_.features : at_.m;
    const Tile* features = work_.features;
    Vec *sums = work_.sums + c * stride, r[Size][kTile];
    ADMIX_EACH(g, Size)
      ADMIX_EACH(v, kTile) sums[g * stride + at_.features + has_gaps_] += r[g][v] = work_.costs[c + g][v];
    for (Index f = 0; f < count; ++f) {
      Tile own;
      ADMIX_EACH(v, kTile) own[v] = features[f][v];
      ADMIX_EACH(g, Size) {
        Vec sum = sums[g * stride + f];
        ADMIX_EACH(v, kTile) sum += r[g][v] * own[v];
        sums[g * stride + f] = sum;
      }
    }
  }

  void flush(double* sums) {
    const SumsLayout to = at_.sums();
    shares_.add_objective(sums[to.objective]);
    for (Index c = 0; c < at_.k; ++c) {
      const Vec* own = work_.sums + c * (at_.features + 2);
      const Vec complete = own[at_.features];
      sums[to.scaled_mass + c] += sum_lanes(complete + own[at_.features + 1]);
      for (Index f = 0; f < at_.m; ++f) sums[to.first + c * at_.m + f] += sum_lanes(own[f]);
      for (Index j = 0; j < at_.d; ++j) {
        sums[to.second + c * at_.d + j] += sum_lanes(complete + own[at_.m + j]);
      }
    }
  }

  const Job& job_;
  const Shape s_;
  const Layout at_;
  const Slopes model_;
  const Work work_;
  Shares shares_;
  const double* const table_ = log_factorials();
  Tile base_;  // what the base measure adds to every cost
  bool has_gaps_ = false;
};

void sweep(const Job& job, void* model, void* scratch, Index begin, Index end, double* sums) {
  DiscreteSweep(job, Arena(model), Arena(scratch)).run(begin, end, sums);
}

}  // namespace

extern const Kernel ADMIX_SYMBOL;
const Kernel ADMIX_SYMBOL = {plan_discrete, pack_discrete, sweep};

}  // namespace admix
