// Shares a job among threads. Rows are cut into segments by the shape of the job alone, and the
// segments' sums are added in order, so the result does not depend on the number of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <memory>
#include <mutex>

#include "results.h"
#include "team.h"

namespace admix {

// Equal, aligned, uninitialised buffers.
class Buffers {
 public:
  Buffers(Index count, Index bytes)
      : stride_((bytes / kAlignment + 2) * kAlignment),
        memory_(new char[count * stride_ + kAlignment]) {}

  template <class T = void>
  T* at(Index i) const {
    const auto misfit = reinterpret_cast<std::uintptr_t>(memory_.get()) % kAlignment;
    return reinterpret_cast<T*>(memory_.get() + (kAlignment - misfit) + i * stride_);
  }

 private:
  Index stride_;
  std::unique_ptr<char[]> memory_;
};

class Driver {
 public:
  Driver(const Kernel& kernel, const Job& job, Team team)
      : kernel_(kernel), job_(job), team_(team), plan_(kernel.plan(job)) {
    const Index n = job.rows.n, d = job.rows.d;
    row_work_ = job.mixture.k * (40 + (job.mixture.diagonal ? 3 * d : d * (d + 4)));
    const Index least = std::max<Index>(job.mixture.diagonal ? 64 : 256, kSegmentWork / row_work_);
    // Clearing and adding a segment's sums costs as much as some 50 rows.
    const Index wanted =
        std::max({least, std::min<Index>(n / 8, 1024), std::min<Index>(n / 32, 16384)});
    // An even number of equal segments shares out well when there are few of them.
    const Index count = n < 2 * wanted ? 1 : n / (2 * wanted) * 2;
    segment_rows_ = (n / (count * plan_.tile_rows) + 1) * plan_.tile_rows;
    segments_ = (n + segment_rows_ - 1) / segment_rows_;
  }

  void write_rows() const {
    const Index workers = affordable(segments_, plan_.scratch_bytes);
    const Buffers model(1, plan_.model_bytes), scratch(workers, plan_.scratch_bytes);
    kernel_.pack(job_, model.at(0));
    share(workers, segments_, [&](Index worker, Index segment) {
      sweep(job_, model.at(0), scratch.at(worker), segment, nullptr);
    });
  }

  // Run r takes only the rows from ends[r - 1] to ends[r]. Without `out`, it writes their labels.
  void sweep_groups(Index runs, const Index* ends, const Moments* out) const {
    const Index workers = affordable(runs, plan_.model_bytes + plan_.scratch_bytes + sums_bytes());
    const Buffers models(workers, plan_.model_bytes), scratch(workers, plan_.scratch_bytes);
    const Buffers buffers(workers, sums_bytes());
    share(workers, runs, [&](Index worker, Index run) {
      const Job job = job_of(run);
      double* sums = out ? buffers.at<double>(worker) : nullptr;
      if (sums) std::fill_n(sums, plan_.sums.size, 0.0);
      kernel_.pack(job, models.at(worker));
      kernel_.sweep(job, models.at(worker), scratch.at(worker), run ? ends[run - 1] : 0, ends[run], sums);
      if (!out) return;
      Totals totals(job, *out, run);
      totals.add(sums, plan_.sums);
      totals.finish();
    });
  }

  void accumulate(Index runs, const Moments& out) const {
    if (segments_ <= 1 || team_.size == 1 || runs >= 4 * team_.size) return share_runs(runs, out);
    for (Index run = 0; run < runs; ++run) share_segments(run, out);
  }

 private:
  static constexpr Index kSegmentWork = 1 << 19;  // multiply-adds that repay waking a thread
  static constexpr Index kMemoryBudget = Index(1) << 30;

  Index sums_bytes() const { return plan_.sums.size * Index(sizeof(double)); }

  Index affordable(Index tasks, Index bytes_each) const {
    const Index fit = std::max<Index>(2, kMemoryBudget / bytes_each);
    return std::max<Index>(1, std::min({team_.size, tasks, fit}));
  }

  Job job_of(Index run) const {
    Job job = job_;
    Mixture& m = job.mixture;
    m.log_weights += run * m.k;
    m.loc += run * m.k * job.rows.d;
    m.scale += run * m.run_stride;
    if (m.df) m.df += run * m.k;
    return job;
  }

  void sweep(const Job& job, void* model, void* scratch, Index segment, double* sums) const {
    if (sums) std::fill_n(sums, plan_.sums.size, 0.0);
    const Index begin = segment * segment_rows_;
    kernel_.sweep(job, model, scratch, begin, std::min(begin + segment_rows_, job.rows.n), sums);
  }

  // Calls work(worker, task) for every task. Tasks are started in order.
  template <class Work>
  void share(Index workers, Index tasks, Work work) const {
    std::atomic<Index> next_worker{0}, next_task{0};
    team_.run(workers, [&] {
      const Index worker = next_worker++;
      if (worker >= workers) return;
      for (Index task = next_task++; task < tasks; task = next_task++) work(worker, task);
    });
  }

  void share_runs(Index runs, const Moments& out) const {
    const bool tiny = double(runs) * job_.rows.n * row_work_ < kSegmentWork;
    const Index workers =
        affordable(tiny ? 1 : runs, plan_.model_bytes + plan_.scratch_bytes + sums_bytes());
    const Buffers models(workers, plan_.model_bytes), scratch(workers, plan_.scratch_bytes);
    const Buffers sums(workers, sums_bytes());
    share(workers, runs, [&](Index worker, Index run) {
      const Job job = job_of(run);
      Totals totals(job, out, run);
      kernel_.pack(job, models.at(worker));
      for (Index segment = 0; segment < segments_; ++segment) {
        sweep(job, models.at(worker), scratch.at(worker), segment, sums.at<double>(worker));
        totals.add(sums.at<double>(worker), plan_.sums);
      }
      totals.finish();
    });
  }

  // A finished segment waits in a ring of slots until all before it have been added. With a spare
  // slot or more, a thread that finishes early goes on instead of waiting for its turn.
  void share_segments(Index run, const Moments& out) const {
    const Index workers = affordable(segments_, plan_.scratch_bytes + 2 * sums_bytes());
    const Index slots = std::min(segments_, sums_bytes() > 1 << 22 ? workers + 1 : 2 * workers);
    const Buffers model(1, plan_.model_bytes), scratch(workers, plan_.scratch_bytes);
    const Buffers sums(slots, sums_bytes());
    const Job job = job_of(run);
    Totals totals(job, out, run);
    kernel_.pack(job, model.at(0));

    std::mutex mutex;
    std::condition_variable slot_freed;
    std::vector<char> finished(slots, false);
    Index added = 0;
    share(workers, segments_, [&](Index worker, Index segment) {
      std::unique_lock<std::mutex> lock(mutex);
      slot_freed.wait(lock, [&] { return segment < added + slots; });
      lock.unlock();
      sweep(job, model.at(0), scratch.at(worker), segment, sums.at<double>(segment % slots));
      lock.lock();
      finished[segment % slots] = true;
      // Whoever finishes the next segment in line does the adding, outside the lock.
      for (bool mine = segment == added; mine; mine = finished[added % slots]) {
        lock.unlock();
        totals.add(sums.at<double>(added % slots), plan_.sums);
        lock.lock();
        finished[added++ % slots] = false;
        slot_freed.notify_all();
      }
    });
    totals.finish();
  }

  const Kernel& kernel_;
  const Job job_;
  const Team team_;
  const Plan plan_;
  Index row_work_, segment_rows_, segments_;
};

}  // namespace admix
