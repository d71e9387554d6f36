// The Python module. It takes addresses, which admix/kernels/_native.py has checked.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <new>

#include "driver.h"

namespace admix {

extern const Kernel baseline_32, baseline_64;
#if defined(ADMIX_X86_VARIANTS)
extern const Kernel avx2_32, avx2_64, avx512_32, avx512_64;
#endif

namespace {

struct Variant {
  const char* name;
  const Kernel *float32, *float64;
};

// The variants that this processor can run, fastest first.
const std::vector<Variant>& runnable() {
  static const std::vector<Variant> variants = [] {
    std::vector<Variant> found;
#if defined(ADMIX_X86_VARIANTS)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      found.push_back({"avx512", &avx512_32, &avx512_64});
    }
    if (avx2) found.push_back({"avx2", &avx2_32, &avx2_64});
#endif
    found.push_back({"baseline", &baseline_32, &baseline_64});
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

PyObject* run(PyObject*, PyObject* args) {
  constexpr auto raw = to_address<const void*>, in = to_address<const double*>;
  constexpr auto out = to_address<double*>;
  Job job{};
  Rows& x = job.rows;
  Mixture& m = job.mixture;
  Moments moments{};
  Team team{};
  Index variant, runs;
  int task, is_float32, weight_is_float32, diagonal;
  if (!PyArg_ParseTuple(args, "(nnO&)(O&nnnnpO&p)(nnO&O&O&O&nnnnp)idO&|O&O&O&O&O&O&",            //
                        &variant, &team.size, to_address<OpenMpEntry>, &team.openmp,             //
                        raw, &x.data, &x.n, &x.d, &x.row_stride, &x.column_stride, &is_float32,  //
                        raw, &x.weight, &weight_is_float32,                                      //
                        &runs, &m.k, in, &m.log_weights, in, &m.loc, in, &m.df, in, &m.scale,    //
                        &m.run_stride, &m.component_stride, &m.row_stride, &m.column_stride,
                        &diagonal,                                                 //
                        &task, &job.temperature, to_address<void*>, &job.per_row,  //
                        out, &moments.objective, out, &moments.mass, out, &moments.first, out,
                        &moments.second, out, &moments.scaled_mass, out, &moments.log_scale)) {
    return nullptr;
  }
  if (variant < 0 || variant >= Index(runnable().size())) {
    PyErr_SetString(PyExc_ValueError, "This processor cannot run that kernel variant.");
    return nullptr;
  }
  job.task = Task(task);
  x.is_float32 = is_float32;
  x.weight_is_float32 = weight_is_float32;
  m.diagonal = diagonal;
  const Kernel& kernel = is_float32 ? *runnable()[variant].float32 : *runnable()[variant].float64;

  bool out_of_memory = false;
  PyThreadState* state = PyEval_SaveThread();
  try {
    const Driver driver(kernel, job, team);
    if (job.task == Task::kMoments) {
      driver.accumulate(runs, moments);
    } else {
      driver.write_rows();
    }
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
  PyEval_RestoreThread(state);
  return out_of_memory ? PyErr_NoMemory() : Py_BuildValue("");
}

PyMethodDef methods[] = {
    {"variants", variants, METH_NOARGS, "The variants that this processor can run, fastest first."},
    {"run", run, METH_VARARGS, "run(team, rows, mixture, task, temperature, per_row, *moments)"},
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
