// What the driver and the instruction-set variants share. Plain data only: an inline function
// here would be compiled once per instruction set, and the linker might keep the AVX-512 copy.
#pragma once

#include <cstddef>

namespace admix {

using Index = std::ptrdiff_t;

enum class Task { kMoments, kLogDensity, kResponsibilities, kLabels };

// The rows. Strides count elements and are not negative.
struct Rows {
  const void* data;
  Index n, d, row_stride, column_stride;
  bool is_float32;
  const void* weight;  // contiguous, or null
  bool weight_is_float32;
  bool has_gaps;  // whether Gaussians must look for NaN
};

enum class Kind : Index { kPoisson, kBinomial, kCategorical };

// A column of a discrete mixture. It has one statistic, or one for each level.
struct Column {
  Kind kind;
  Index size;    // the trials, or the levels
  Index lowest;  // the first level's code
  Index first;   // its place among the statistics
};

// One mixture, or the first of several runs that follow each other in memory.
struct Mixture {
  Index k;
  const double* log_weights;
  const double* loc;
  const double* df;  // null for Gaussians
  const double* scale;
  Index run_stride, component_stride, row_stride, column_stride;  // of scale; 0 broadcasts
  bool diagonal;
  const double* rounding = nullptr;  // the variance within each column's cells, for rows with gaps
  // A discrete mixture has these, and its raw parameters [k][statistics] in `loc`. Its first moments
  // are the statistics' sums, and its second the mass behind each column.
  const Column* columns = nullptr;
  Index statistics = 0;
  // Makes t components skewed; see skew.h. Its d + 2 sums follow each component's first moments.
  const double* skew = nullptr;
};

struct Kernel;

struct Job {
  Task task;
  Rows rows;
  Mixture mixture;
  double temperature;
  void* per_row;  // the result of every task but kMoments
  const Kernel* complete = nullptr;  // where the kernel for gaps sends the rows without any
};

// Where a range of rows leaves its float64 sums. Rows of `first` and `second` are `width` long.
// Only the lower triangle of a full `second` means anything, and only the first d columns.
struct SumsLayout {
  Index width, second_stride;
  Index objective, mass, log_scale, scaled_mass, first, second, skew, size;
};

struct Plan {
  Index model_bytes, scratch_bytes;
  Index tile_rows;  // ranges of rows should start at multiples of this
  SumsLayout sums;
};

// One instruction set at one precision. All buffers are aligned to kAlignment.
struct Kernel {
  Plan (*plan)(const Job&);
  void (*pack)(const Job&, void* model);
  // Adds rows [begin, end) to `sums`, or writes their part of `per_row`.
  void (*sweep)(const Job&, void* model, void* scratch, Index begin, Index end, double* sums);
};

constexpr Index kAlignment = 64;

}  // namespace admix
