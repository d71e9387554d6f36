// First partitions of contiguous float64 rows: k-means, and Ward's hierarchy.
#pragma once

#include <numeric>

#include "run.h"

namespace admix {

struct Columns {
  Index stride;
  Values values;

  explicit Columns(const Rows& rows)
      : stride((rows.n + kPadding - 1) / kPadding * kPadding), values(stride * rows.d) {
    const double* data = static_cast<const double*>(rows.data);
    for (Index i = 0; i < rows.n; ++i) {
      for (Index j = 0; j < rows.d; ++j) values[j * stride + i] = data[i * rows.d + j];
    }
  }
};

// Greedy k-means++. `draws` holds `trials` uniform numbers for each centre.
inline Values far_apart(const Machine& machine, const Rows& rows, const Columns& columns, Index k,
                        const double* draws, Index trials) {
  const Index n = rows.n, d = rows.d;
  const double* data = static_cast<const double*>(rows.data);
  const double* weight = static_cast<const double*>(rows.weight);
  Values centres, nearest(columns.stride, HUGE_VAL), reach(nearest), best(nearest), running(n);
  for (Index c = 0; c < k; ++c, draws += trials) {
    double sum = 0, lowest = 0;
    for (Index i = 0; i < n; ++i) running[i] = sum += weight[i] * (c ? nearest[i] : 1);
    Index chosen = 0;
    for (Index trial = 0; trial < (c ? trials : 1); ++trial) {
      const Index row =
          std::lower_bound(running.begin(), running.end() - 1, draws[trial] * sum) - running.begin();
      machine.arithmetic->distances(columns.values.data(), columns.stride, n, d, data + row * d,
                                    reach.data());
      double cost = 0;
      for (Index i = 0; i < n; ++i) cost += weight[i] * (reach[i] = std::min(reach[i], nearest[i]));
      if (trial && !(cost < lowest)) continue;
      lowest = cost, chosen = row;
      best.swap(reach);
    }
    nearest.swap(best);
    centres.insert(centres.end(), data + chosen * d, data + (chosen + 1) * d);
  }
  return centres;
}

// Lloyd's algorithm, as the hard pass with unit spheres. Returns that pass's objective.
inline double lloyd(const Machine& machine, const Rows& rows, Values centres, Index rounds,
                    Index* labels) {
  const Index d = rows.d, k = Index(centres.size()) / d;
  Values equal(k), mass(3 * k), first(k * d), second(k * d);
  double objective = 0, unit = 1;
  const Mixture spheres{k, equal.data(), centres.data(), nullptr, &unit, 0, 0, 0, 0, true};
  const Driver pass = machine.driver({Task::kMoments, rows, spheres, 0.0, nullptr});
  for (Index round = 0; round < rounds; ++round) {
    pass.accumulate(1, {&objective, &mass[0], first.data(), second.data(), &mass[k], &mass[2 * k]});
    double moved = 0, reach = 0;
    for (Index at = 0; at < k * d; ++at) {
      const double shift = first[at] / std::max(mass[at / d], 1e-290);
      moved = std::max(moved, std::abs(shift));
      reach = std::max(reach, std::abs(centres[at] += shift));
    }
    if (moved <= 1e-9 * reach) break;
  }
  machine.driver({Task::kLabels, rows, spheres, 0.0, labels}).write_rows();
  return objective;
}

// The n - 1 merges, in the order in which they were found.
inline void ward(const Machine& machine, const Rows& rows, Merge* merges) {
  Columns columns(rows);
  Values work(4 * columns.stride + rows.d);
  machine.arithmetic->ward(columns.values.data(), columns.stride, rows.n, rows.d, work.data(), merges);
}

}  // namespace admix
