// Runs one function on several threads.
#pragma once

#include <system_error>
#include <thread>
#include <vector>

#include "job.h"

namespace admix {

// The signature of GOMP_parallel, which the GNU, LLVM and Intel OpenMP runtimes all export.
using OpenMpEntry = void (*)(void (*)(void*), void*, unsigned, unsigned);

struct Team {
  Index size;
  // Torch's OpenMP workers spin for a while after each tensor op and would fight private threads
  // for the cores, so they are borrowed where possible. Null means: start threads.
  OpenMpEntry openmp;

  // `work` must not throw, and must get everything done however few threads call it.
  template <class Work>
  void run(Index useful, Work work) const {
    if (useful <= 1 || size <= 1) return work();
    if (openmp) {
      // Asking for fewer threads than torch does would make the runtime end the rest.
      return openmp([](void* w) { (*static_cast<Work*>(w))(); }, &work, unsigned(size), 0);
    }
    std::vector<std::thread> helpers;
    helpers.reserve(size);
    try {
      for (Index i = 1; i < size && i < useful; ++i) helpers.emplace_back(work);
    } catch (const std::system_error&) {
      // The system has no more threads to give; those that started share the work.
    }
    work();
    for (std::thread& helper : helpers) helper.join();
  }
};

}  // namespace admix
