// The sweep of Gaussians over float64 rows that may have gaps. It sorts each block into the complete
// rows, which go to the ordinary kernel, and the others. Both add to the same sums.
#include "conditioning.h"

namespace admix {
namespace {

// Rows of one kind, copied from a block.
struct Pile {
  double *x, *weights, *results;
  Index *origins, count = 0;

  Pile(const Shape& s, Index capacity, Arena& arena)
      : x(arena.take<double>(capacity * s.width)),
        weights(arena.take<double>(capacity)),
        results(arena.take<double>(capacity * s.k)),
        origins(arena.take<Index>(capacity)) {}

  // It keeps the whole job's count of rows, which the kernels' layouts depend on.
  Job job_like(Job job, Index width) const {
    job.rows = {x, job.rows.n, job.rows.d, width, 1, false, job.rows.weight ? weights : nullptr, false, false};
    job.per_row = results;
    return job;
  }

  // Labels are as wide as float64 values.
  void hand_back(const Job& job) const {
    const Index width = job.task == Task::kResponsibilities ? job.mixture.k : 1;
    for (Index i = 0; i < count; ++i) {
      double* to = static_cast<double*>(job.per_row) + origins[i] * width;
      __builtin_memcpy(to, results + i * width, width * sizeof(double));
    }
  }
};

Index capacity_for(const Shape& s) { return smaller(s.block_rows, 1020); }

struct Models {
  void* complete;
  Precisions precisions;
  Models(const Job& job, const Groups& g, Arena& arena)
      : complete(arena.take<char>(job.complete->plan(job).model_bytes)), precisions(g, arena) {}
};

struct Work {
  void* complete;
  Conditioning conditioning;
  Pile piles[2];  // without gaps, and with
  Work(const Job& job, const Shape& s, Arena& arena)
      : complete(arena.take<char>(job.complete->plan(job).scratch_bytes)),
        conditioning(Groups(s), arena),
        piles{{s, capacity_for(s), arena}, {s, capacity_for(s), arena}} {}
};

Plan plan_gaps(const Job& job) {
  const Shape s(job);
  Arena model(nullptr), scratch(nullptr);
  Models(job, Groups(s), model);
  Work(job, s, scratch);
  return {model.used(), scratch.used(), kTileRows, s.sums()};
}

void pack_gaps(const Job& job, void* memory) {
  const Groups g{Shape(job)};
  Arena arena(memory);
  const Models models(job, g, arena);
  job.complete->pack(job, models.complete);
  models.precisions.pack(g, job.mixture);
}

void sort_rows(const Rows& rows, Index begin, Index end, Index width, Pile (&piles)[2]) {
  piles[0].count = piles[1].count = 0;
  for (Index row = begin; row < end; ++row) {
    const double* from = static_cast<const double*>(rows.data) + row * rows.row_stride;
    bool has_gap = false;
    for (Index j = 0; j < rows.d; ++j) has_gap |= __builtin_isnan(from[j * rows.column_stride]);
    Pile& pile = piles[has_gap];
    double* to = pile.x + pile.count * width;
    store(to + width - kLanes, Vec{});
    for (Index j = 0; j < rows.d; ++j) to[j] = from[j * rows.column_stride];
    if (rows.weight) pile.weights[pile.count] = static_cast<const double*>(rows.weight)[row];
    pile.origins[pile.count++] = row;
  }
}

void sweep(const Job& job, void* model, void* scratch, Index begin, Index end, double* sums) {
  const Shape s(job);
  const Groups g(s);
  Arena model_arena(model), scratch_arena(scratch);
  const Models models(job, g, model_arena);
  Work work(job, s, scratch_arena);
  const Job whole = work.piles[0].job_like(job, s.width), gappy = work.piles[1].job_like(job, s.width);
  GapSweep gaps(gappy, g, models.precisions, work.conditioning);
  for (; begin < end; begin += capacity_for(s)) {
    sort_rows(job.rows, begin, smaller(begin + capacity_for(s), end), s.width, work.piles);
    job.complete->sweep(whole, models.complete, work.complete, 0, work.piles[0].count, sums);
    gaps.run(work.piles[1].count);
    if (sums) continue;
    for (const Pile& pile : work.piles) pile.hand_back(job);
  }
  if (sums) gaps.flush(s.sums(), sums);
}

}  // namespace

extern const Kernel ADMIX_SYMBOL;
const Kernel ADMIX_SYMBOL = {plan_gaps, pack_gaps, sweep};

}  // namespace admix
