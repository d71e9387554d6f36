// What the compiled loops and their instruction-set variants share. Plain data only, as in job.h.
#pragma once

#include "job.h"

namespace admix {

// Whether components have their own volume, shape or orientation, share it, or have none.
enum class Sharing { kIdentity, kEqual, kVariable };

struct Structure {
  Sharing volume, shape, orientation;
};

// The fields of admix.kernels.MStep.
struct Guard {
  double ridge, reg_covar;  // reg_covar is negative if there is none
  const double *floor, *varies;
  const double* rounding;  // the variances within a cell of each column, or null
  double prior_rows;
  const double* prior;  // d x d
};

// One run's raw parameters, as the modules of admix.models.covariance hold them. What components
// share is in the first one's place.
struct Parameters {
  double *logits, *loc, *log_size;
  double* log_shape;  // or the logarithms of a Cholesky factor's diagonal
  double* matrices;   // transposed: unit triangles, of which only the part past the diagonal counts, or axes
};

// A run, and the memory that its steps work in. Matrices there have rows of `width`, padded with
// zeros; a diagonal structure has one such row in place of each matrix.
struct Gaussians {
  Index k, d, width;
  Structure structure;
  Guard guard;
  bool is_wide;  // far fewer rows than columns
  Parameters raw;
  double* mass;    // [k]: the weights of the M-step
  double* sample;  // [k]: the covariances that it fits
  double* scale;   // [k]: upper Cholesky factors, or standard deviations
  double* work;    // k + kSpareMatrices matrices, then 4 k + kSpareRows rows
};

constexpr Index kPadding = 8, kSpareMatrices = 5, kSpareRows = 4;

// One step of Ward's method. Clusters go by one of their rows, and `kept` names the union.
struct Merge {
  double kept, absorbed, cost;
};

// One instruction set. `columns` is d rows of `stride` values, a multiple of kPadding.
struct Arithmetic {
  // Sets loc, mass and the summed scatter in `sample` from a partition of float64 rows.
  void (*scatter_by_label)(const Gaussians&, const Rows&, const Index* labels);
  // From the summed scatter to raw parameters. Returns the ridge that a singular matrix needed.
  double (*fit_covariances)(const Gaussians&, bool first_time);
  void (*project)(const Gaussians&);
  void (*set_scale)(const Gaussians&);
  // Writes the log-weights with the cells' offsets, and returns the prior's penalty.
  double (*offsets)(const Gaussians&, double* log_weights);
  double (*squared_length)(const Gaussians&, const Parameters& change);
  void (*mark_degenerate)(const Gaussians&, double* flags);
  double (*mpkl)(const Gaussians&);
  void (*distances)(const double* columns, Index stride, Index n, Index d, const double* point,
                    double* out);
  // Overwrites `columns`. `work` holds 4 * stride + d values.
  void (*ward)(double* columns, Index stride, Index n, Index d, double* work, Merge* merges);
};

}  // namespace admix
