// The Python module. It takes addresses, which admix/kernels/_native.py and _small.py have checked.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <chrono>
#include <new>

#include "discrete_run.h"
#include "em_loop.h"
#include "gaussian_run.h"
#include "partitions.h"

namespace admix {

#define ADMIX_VARIANT(name)                                               \
  extern const Kernel name##_32, name##_64, name##_gaps, name##_discrete; \
  extern const Arithmetic name##_small;                                   \
  const Machine name##_code{&name##_32, &name##_64, &name##_gaps, &name##_discrete, &name##_small, {}};

ADMIX_VARIANT(baseline)
#if defined(ADMIX_X86_VARIANTS)
ADMIX_VARIANT(avx2)
ADMIX_VARIANT(avx512)
#endif

namespace {

struct Variant {
  const char* name;
  Machine machine;
};

// The variants that this processor can run, fastest first.
const std::vector<Variant>& runnable() {
  static const std::vector<Variant> variants = [] {
    std::vector<Variant> found;
#if defined(ADMIX_X86_VARIANTS)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      found.push_back({"avx512", avx512_code});
    }
    if (avx2) found.push_back({"avx2", avx2_code});
#endif
    found.push_back({"baseline", baseline_code});
    return found;
  }();
  return variants;
}

PyObject* variants(PyObject*, PyObject*) {
  PyObject* names = PyTuple_New(runnable().size());
  for (std::size_t i = 0; names && i < runnable().size(); ++i) {
    PyTuple_SetItem(names, i, PyUnicode_FromString(runnable()[i].name));
  }
  return names;
}

template <class Pointer>
int to_address(PyObject* number, void* out) {
  *static_cast<Pointer*>(out) = reinterpret_cast<Pointer>(PyLong_AsVoidPtr(number));
  return !PyErr_Occurred();
}

constexpr auto raw = to_address<const void*>, in = to_address<const double*>;
constexpr auto out = to_address<double*>, indices = to_address<Index*>;
constexpr auto described = to_address<const Column*>;

int to_machine(PyObject* tuple, void* result) {
  Index variant;
  Team team{};
  if (!PyArg_ParseTuple(tuple, "nnO&", &variant, &team.size, to_address<OpenMpEntry>, &team.openmp)) {
    return 0;
  }
  if (variant < 0 || variant >= Index(runnable().size())) {
    PyErr_SetString(PyExc_ValueError, "This processor cannot run that kernel variant.");
    return 0;
  }
  Machine& machine = *static_cast<Machine*>(result) = runnable()[variant].machine;
  machine.team = team;
  return 1;
}

int to_rows(PyObject* tuple, void* result) {
  Rows& x = *static_cast<Rows*>(result);
  int is_float32, weight_is_float32, has_gaps;
  if (!PyArg_ParseTuple(tuple, "O&nnnnpO&pp", raw, &x.data, &x.n, &x.d, &x.row_stride,
                        &x.column_stride, &is_float32, raw, &x.weight, &weight_is_float32, &has_gaps)) {
    return 0;
  }
  x.has_gaps = has_gaps;
  x.is_float32 = is_float32;
  x.weight_is_float32 = weight_is_float32;
  return 1;
}

// Work done without the GIL, which Ctrl-C can cut short.
class Unlocked {
 public:
  // Calls work(machine, task) for each task: across the threads, or else with all of them.
  template <class Work>
  PyObject* each(const Machine& machine, Index tasks, double multiply_adds, Work work) {
    const bool shared = 2 * tasks > machine.team.size && tasks > 1 && multiply_adds > 1 << 19;
    Machine own = machine;
    if (shared) own.team.size = 1;
    std::atomic<Index> next{0};
    std::atomic<bool> out_of_memory{false};
    state_ = PyEval_SaveThread();
    machine.team.run(shared ? tasks : 1, [&] {
      try {
        for (Index task = next++; task < tasks; task = next++) work(own, task);
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
    });
    PyEval_RestoreThread(state_);
    return interrupted_ ? nullptr : out_of_memory ? PyErr_NoMemory() : Py_BuildValue("");
  }

  bool is_interrupted() {
    if (interrupted_ || std::this_thread::get_id() != caller_) return interrupted_;
    if (Clock::now() - asked_ < std::chrono::milliseconds(50)) return false;
    PyEval_RestoreThread(state_);
    interrupted_ = PyErr_CheckSignals() != 0;
    state_ = PyEval_SaveThread();
    asked_ = Clock::now();
    return interrupted_;
  }

 private:
  using Clock = std::chrono::steady_clock;
  PyThreadState* state_ = nullptr;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point asked_ = Clock::now();
  std::atomic<bool> interrupted_{false};
};

PyObject* run(PyObject*, PyObject* args) {
  Machine machine;
  Job job{};
  Mixture& m = job.mixture;
  Moments moments{};
  Index runs, *ends;
  int task, diagonal;
  if (!PyArg_ParseTuple(args, "O&O&(nnO&O&O&O&nnnnpO&O&nO&)O&idO&|O&O&O&O&O&O&",                   //
                        to_machine, &machine, to_rows, &job.rows,                              //
                        &runs, &m.k, in, &m.log_weights, in, &m.loc, in, &m.df, in, &m.scale,  //
                        &m.run_stride, &m.component_stride, &m.row_stride, &m.column_stride,
                        &diagonal, in, &m.rounding, described, &m.columns, &m.statistics,  //
                        in, &m.skew,                                               //
                        indices, &ends, &task, &job.temperature, to_address<void*>, &job.per_row,  //
                        out, &moments.objective, out, &moments.mass, out, &moments.first, out,
                        &moments.second, out, &moments.scaled_mass, out, &moments.log_scale)) {
    return nullptr;
  }
  job.task = Task(task);
  m.diagonal = diagonal;
  return Unlocked().each(machine, 1, 0, [&](const Machine& own, Index) {
    const bool sums = job.task == Task::kMoments;
    if (ends) return own.driver(job).sweep_groups(runs, ends, sums ? &moments : nullptr);
    if (sums) return own.driver(job).accumulate(runs, moments);
    own.driver(job).write_rows();
  });
}

// What `em` works out after its iterations, besides which components have collapsed.
enum Wanted { kAssigned = 1, kScored = 2 };

PyObject* em(PyObject*, PyObject* args) {
  Machine machine;
  Rows rows;
  Guard guard;
  Course course;
  Index runs, k, row_size, *letters, *first_labels, *last_labels;
  const Column* columns;
  Index statistics;
  double *states, *history, *memory;
  int stopping, wanted;
  if (!PyArg_ParseTuple(args, "O&O&(nnnO&O&O&n)(ddO&O&O&dO&)(inddd)iO&O&O&O&",                       //
                        to_machine, &machine, to_rows, &rows,                                   //
                        &runs, &k, &row_size, out, &states, indices, &letters,                  //
                        described, &columns, &statistics,                                       //
                        &guard.ridge, &guard.reg_covar, in, &guard.floor, in, &guard.varies,    //
                        in, &guard.rounding, &guard.prior_rows, in, &guard.prior,               //
                        &stopping, &course.max_iter, &course.tol, &course.total_weight,
                        &course.least_mass,  //
                        &wanted, indices, &first_labels, indices, &last_labels, out, &history,
                        out, &memory)) {
    return nullptr;
  }
  course.stopping = Stopping(stopping);
  const double work = double(runs) * double(course.max_iter + 2) * rows.n * k * (40 + 3 * rows.d);
  Unlocked unlocked;
  return unlocked.each(machine, runs, work, [&](const Machine& own, Index index) {
    double* state = states + index * row_size;
    std::unique_ptr<Run> made;
    if (columns) {
      made = std::make_unique<DiscreteRun>(own, rows, k, columns, statistics, state);
    } else {
      const Index* letter = letters + 3 * index;
      const Structure structure{Sharing(letter[0]), Sharing(letter[1]), Sharing(letter[2])};
      made = std::make_unique<GaussianRun>(own, rows, k, structure, guard, state);
    }
    Run& run = *made;
    if (first_labels) run.start(first_labels + index * rows.n);
    EmLoop loop(run, course);
    if (memory) loop.recall(memory);
    state[kEnding] = loop.go(state[kObjective], [&] { return unlocked.is_interrupted(); });
    state[kIterations] = double(loop.history.size());
    if (memory) loop.remember(memory);
    if (history) std::copy(loop.history.begin(), loop.history.end(), history);
    if (state[kEnding] == kInterrupted) return;
    if (wanted & kScored) run.expect(), run.measure_separation();
    if (wanted & kAssigned) run.assign(last_labels ? last_labels + index * rows.n : nullptr);
    run.mark_degenerate();
  });
}

PyObject* k_means(PyObject*, PyObject* args) {
  Machine machine;
  Rows rows;
  Index runs, k, trials, rounds, *labels;
  const double* draws;
  double* objectives;
  if (!PyArg_ParseTuple(args, "O&O&nnnnO&O&O&", to_machine, &machine, to_rows, &rows, &runs, &k,
                        &trials, &rounds, in, &draws, indices, &labels, out, &objectives)) {
    return nullptr;
  }
  const double work = double(runs) * 10 * rows.n * k * (10 + rows.d);
  return Unlocked().each(machine, runs, work, [&](const Machine& own, Index run) {
    Values centres = far_apart(own, rows, Columns(rows), k, draws + run * k * trials, trials);
    objectives[run] = lloyd(own, rows, std::move(centres), rounds, labels + run * rows.n);
  });
}

PyObject* ward_trees(PyObject*, PyObject* args) {
  Machine machine;
  PyObject* list;
  Merge* merges;
  if (!PyArg_ParseTuple(args, "O&O!O&", to_machine, &machine, &PyList_Type, &list,
                        to_address<Merge*>, &merges)) {
    return nullptr;
  }
  std::vector<Rows> views(PyList_Size(list));
  for (std::size_t i = 0; i < views.size(); ++i) {
    if (!to_rows(PyList_GetItem(list, i), &views[i])) return nullptr;
  }
  const double work = views.empty() ? 0 : 10.0 * views.size() * views[0].n * views[0].n;
  return Unlocked().each(machine, views.size(), work, [&](const Machine& own, Index view) {
    ward(own, views[view], merges + view * (views[view].n - 1));
  });
}

PyMethodDef methods[] = {
    {"variants", variants, METH_NOARGS, "The variants that this processor can run, fastest first."},
    {"run", run, METH_VARARGS, "One pass over the rows."},
    {"em", em, METH_VARARGS, "Runs of EM, each to its own end."},
    {"k_means", k_means, METH_VARARGS, "Runs of k-means++ and Lloyd's algorithm."},
    {"ward", ward_trees, METH_VARARGS, "Ward's merges of several views of the same rows."},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT,
                          "_fused",
                          "The fused CPU kernel.",
                          0,
                          methods,
                          nullptr,
                          nullptr,
                          nullptr,
                          nullptr};

}  // namespace
}  // namespace admix

PyMODINIT_FUNC PyInit__fused() { return PyModule_Create(&admix::definition); }
