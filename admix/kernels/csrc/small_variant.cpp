// The arithmetic of the compiled loops, in float64. This file is compiled once per instruction set,
// and ADMIX_SYMBOL names the one symbol that it exports.
#include "m_step.h"

namespace admix {
namespace {

void distances(const double* columns, Index stride, Index n, Index d, const double* point,
               double* out) {
  for (Index i = 0; i < n; i += 4 * kLanes) {
    with_constant<4>(ceil_div(n - i, kLanes), [&](auto vectors) {
      constexpr int kAcross = vectors;
      Vec sum[kAcross] = {};
      for (Index j = 0; j < d; ++j) {
        ADMIX_EACH(v, kAcross) {
          const Vec offset = load(columns + j * stride + i + v * kLanes) - point[j];
          sum[v] += offset * offset;
        }
      }
      ADMIX_EACH(v, kAcross) store(out + i + v * kLanes, sum[v]);
    });
  }
}

// Follows nearest neighbours until two are each other's, which Ward's method is sure to merge.
// The clusters that are left fill the first `n` places.
void ward(double* columns, Index stride, Index n, Index d, double* work, Merge* merges) {
  double *cost = work, *size = work + stride, *name = work + 2 * stride, *chain = work + 3 * stride;
  double* centre = work + 4 * stride;
  for (Index i = 0; i < stride; ++i) size[i] = 1, name[i] = double(i);
  for (Index length = 0; n > 1;) {
    if (length == 0) chain[length++] = 0;
    const Index last = Index(chain[length - 1]), before = length > 1 ? Index(chain[length - 2]) : -1;
    for (Index j = 0; j < d; ++j) centre[j] = columns[j * stride + last];
    distances(columns, stride, n, d, centre, cost);
    cost[last] = HUGE_VAL;
    for (Index i = n; i % kLanes; ++i) cost[i] = HUGE_VAL;
    Vec lowest = splat(HUGE_VAL);
    for (Index i = 0; i < n; i += kLanes) {
      const Vec own = load(size + i), raised = load(cost + i) * (own * size[last] / (own + size[last]));
      store(cost + i, raised);
      lowest = lesser(raised, lowest);
    }
    double least = HUGE_VAL;
    ADMIX_EACH(lane, kLanes) least = fmin(least, lowest[lane]);
    Index nearest = last == 0;
    while (nearest < n - 1 && cost[nearest] != least) ++nearest;
    // Ties go to the previous link, or the chain could run in a circle.
    if (before < 0 || (cost[before] > least && length < n)) {
      chain[length++] = double(nearest);
      continue;
    }
    const Index kept = smaller(last, before), gone = larger(last, before);
    *merges++ = {name[kept], name[gone], cost[before]};
    --n;
    const double share = size[gone] / (size[kept] + size[gone]);
    for (double* column = columns; column < columns + d * stride; column += stride) {
      column[kept] += share * (column[gone] - column[kept]);
      column[gone] = column[n];
    }
    size[kept] += size[gone];
    size[gone] = size[n];
    name[gone] = name[n];
    length -= 2;
    for (Index i = 0; i < length; ++i) {
      // Rounding can bring a chain back to one of its links; what follows that one is void.
      if (chain[i] == double(kept) || chain[i] == double(gone)) length = i;
      if (chain[i] == double(n)) chain[i] = double(gone);
    }
  }
}

}  // namespace

extern const Arithmetic ADMIX_SYMBOL;
const Arithmetic ADMIX_SYMBOL = {
    [](const Gaussians& g, const Rows& x, const Index* labels) {
      MStep(g).scatter_by_label(x, labels);
    },
    [](const Gaussians& g, bool first_time) { return MStep(g).fit_covariances(first_time); },
    [](const Gaussians& g) { MStep(g).project(); },
    [](const Gaussians& g) { Covariances(g).set_scale(); },
    [](const Gaussians& g, double* log_weights) { return Covariances(g).offsets(log_weights); },
    [](const Gaussians& g, const Parameters& step) { return Covariances(g).squared_length(step); },
    [](const Gaussians& g, double* flags) { Covariances(g).mark_degenerate(flags); },
    [](const Gaussians& g) { return Covariances(g).mpkl(); },
    distances,
    ward,
};

}  // namespace admix
