// How a job is cut up, and where its packed parameters, scratch arrays and sums lie in memory.
#pragma once

// Under AddressSanitizer, the arrays of an arena are fenced off from each other.
#if defined(ADMIX_RED_ZONES)
#include <sanitizer/asan_interface.h>
#endif

#include "simd.h"

namespace admix {
namespace {

constexpr int kMaxLaneFeatures = 10;  // up to here, moments are summed with rows across lanes
constexpr int kPanelRows = kSingle ? 72 : 40;  // rows of one update of a full second moment
constexpr int kDiagonalGroup = 2;              // diagonal components scored at once
constexpr int kListStep = 6;                   // vectors of a list exponentiated at once
// Listing before the exponential pays when less than this part of the shares is not zero.
// AVX-512 has a cheap exponential, and never does so.
constexpr double kSparseDensity = kVectorBytes == 64 ? 0 : kSingle ? 0.25 : 0.3;

#if defined(ADMIX_RED_ZONES)
constexpr Index kRedZone = 4 * kAlignment;
#else
constexpr Index kRedZone = 0;
#endif

// Hands out aligned arrays from one buffer. With a null buffer it only measures.
class Arena {
 public:
  explicit Arena(void* base) : base_(static_cast<char*>(base)) {}
  Index used() const { return used_; }

  template <class T>
  T* take(Index count) {
    char* start = base_ ? base_ + used_ : nullptr;
    const Index bytes = count * Index(sizeof(T)), taken = round_up(bytes, kAlignment) + kRedZone;
    used_ += taken;
#if defined(ADMIX_RED_ZONES)
    if (start) __asan_poison_memory_region(start + bytes, taken - bytes);
#endif
    return reinterpret_cast<T*>(start);
  }

 private:
  char* base_;
  Index used_ = 0;
};

struct Shape {
  Index k, d;
  Index width;        // d, rounded up to whole vectors
  Index padded_k;     // k, rounded up to whole diagonal groups
  Index factor_size;  // of one packed triangular factor
  Index lane_sums;    // sums per component when rows lie across lanes
  Index block_rows;   // rows between two flushes to float64
  bool diagonal, tied, student, skewed, hard;
  bool by_lanes, by_lists;  // how moments are summed; neither, when only scoring
  bool may_be_sparse;       // a block with few shares takes sparse_shares.h and lists instead

  explicit Shape(const Job& job) : k(job.mixture.k), d(job.rows.d) {
    diagonal = job.mixture.diagonal;
    tied = !diagonal && job.mixture.component_stride == 0;
    student = job.mixture.df != nullptr;
    skewed = !kSingle && job.mixture.skew != nullptr;
    hard = job.temperature == 0;
    width = round_up(d, kLanes);
    padded_k = round_up(k, kDiagonalGroup);
    factor_size = d * (d + 1) / 2;
    lane_sums = 1 + d + (diagonal ? d : factor_size);
    const bool moments = job.task == Task::kMoments;
    // A hard assignment touches one component per row, whereas lanes visit them all.
    by_lanes = moments && d <= kMaxLaneFeatures && !(hard && k * lane_sums > 16 * kLanes);
    by_lists = moments && !by_lanes;
    // Lists need a whole vector of features. With a very large k, their short blocks slow lanes.
    const bool lists_pay = by_lists || (d >= larger(kLanes, 4) && k <= 256);
    may_be_sparse = moments && !hard && !student && lists_pay && k * kSparseDensity > 1;
    // Listed rows are read again at the end of their block, so it should stay in the L2 cache.
    const Index cached = Index(1 << 18) / (Index(sizeof(Real)) * larger(d, k / 4));
    const Index listed = larger(smaller(cached, 1024), diagonal ? 1 : 256);
    const Index wanted = by_lanes && !may_be_sparse ? 2048 : listed;
    block_rows = round_up(larger(smaller(wanted, job.rows.n), 1), kTileRows);
  }

  bool has_lists() const { return by_lists || may_be_sparse; }
  Index list_capacity() const { return block_rows + kListStep * kLanes; }

  SumsLayout sums() const {
    SumsLayout at{};
    at.width = width;
    at.second_stride = diagonal ? width : round_up(d, 2) * width;
    at.mass = 1;
    at.log_scale = at.mass + k;
    at.scaled_mass = at.log_scale + k;
    at.first = round_up(at.scaled_mass + k, kLanes);
    at.second = at.first + k * width;
    at.skew = at.second + k * at.second_stride;
    at.size = at.skew + (skewed ? k * (d + 2) : 0);
    return at;
  }
};

enum class Metric {
  kTriangular,  // forward substitution, per component
  kWhitened,    // one forward substitution for a tied factor, then kFused
  kFused,       // x * (1 / sd) - loc / sd: one instruction, if loc / sd is small enough
  kCentred,     // (x - loc) * (1 / sd)
};

struct ModelHeader {
  Metric metric;
  double peak;  // the greatest log(weight * density at the centre)
};

struct Axis {
  Real inverse_sd, shift;
};

struct Tail {
  Real inverse_df, power, peak_u, log_peak_u, handicap;
};

// The parameters in the form that the inner loops read. A component's cost for a row is
// -2 (log(weight * density) - peak): for a Gaussian, its handicap plus the squared distance.
struct Model {
  ModelHeader* header;
  Real* handicaps;  // [padded_k]; zero for Student t, whose handicap is in its Tail
  Real* centres;    // [k][width]
  Real* factors;    // [k or 1][factor_size]
  Axis* axes;       // [padded_k / group][d][group]
  Tail* tails;      // [k]
  double* work;     // for packing

  Model(const Shape& s, Arena& arena)
      : header(arena.take<ModelHeader>(1)),
        handicaps(arena.take<Real>(s.padded_k)),
        centres(arena.take<Real>(s.k * s.width)),
        factors(arena.take<Real>(s.diagonal ? 0 : (s.tied ? 1 : s.k) * s.factor_size)),
        axes(arena.take<Axis>(s.diagonal || s.tied ? s.padded_k * s.d : 0)),
        tails(arena.take<Tail>(s.student ? s.k : 0)),
        work(arena.take<double>(s.k + 2 * s.d)) {}
};

// One thread's working memory.
struct Scratch {
  Tile* columns;     // [width]: a tile of rows, transposed
  Tile* solved;      // [d]
  Tile* costs;       // [padded_k]; later the responsibilities, not yet normalised
  Tile* tail_u;      // [k][2]: u and log u
  Vec* tail_sums;    // [k][2]: r and r log u
  Tile* skew_u;      // [k][2]: E[W U] and E[W U U]
  Vec* skew_sums;    // [k][d + 2]
  Vec* lane_sums;    // [k][lane_sums]
  Index* listed;     // [k]: the lengths of the lists
  Real* list_r;      // [k][list_capacity]
  Word* list_rows;   // [k][list_capacity]
  Real* row_lowest;  // [block_rows]
  Real* row_totals;  // [block_rows]; later what normalises and weights each row
  Vec* panel;        // [width / kLanes][kPanelRows]
  Real* staged;      // [block_rows][width], for rows that cannot be read in place

  Scratch(const Shape& s, Arena& arena)
      : columns(arena.take<Tile>(s.width)),
        solved(arena.take<Tile>(s.diagonal ? 0 : s.d)),
        costs(arena.take<Tile>(s.padded_k)),
        tail_u(arena.take<Tile>(s.student ? 2 * s.k : 0)),
        tail_sums(arena.take<Vec>(s.student ? 2 * s.k : 0)),
        skew_u(arena.take<Tile>(s.skewed ? 2 * s.k : 0)),
        skew_sums(arena.take<Vec>(s.skewed ? s.k * (s.d + 2) : 0)),
        lane_sums(arena.take<Vec>(s.by_lanes ? s.k * s.lane_sums : 0)),
        listed(arena.take<Index>(s.has_lists() ? s.k : 0)),
        list_r(arena.take<Real>(s.has_lists() ? s.k * s.list_capacity() : 0)),
        list_rows(arena.take<Word>(s.has_lists() ? s.k * s.list_capacity() : 0)),
        row_lowest(arena.take<Real>(s.may_be_sparse ? s.block_rows : 0)),
        row_totals(arena.take<Real>(s.may_be_sparse ? s.block_rows : 0)),
        panel(arena.take<Vec>(s.has_lists() && !s.diagonal ? s.width / kLanes * kPanelRows : 0)),
        staged(arena.take<Real>(s.block_rows * s.width)) {}
};

inline Plan plan(const Job& job) {
  const Shape shape(job);
  Arena model(nullptr), scratch(nullptr);
  Model(shape, model);
  Scratch(shape, scratch);
  return {model.used(), scratch.used(), kTileRows, shape.sums()};
}

}  // namespace
}  // namespace admix
