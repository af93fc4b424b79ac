// Steps in front of NumPy's product functions without replacing them.
//
// numpy.matmul, dot, inner and einsum each keep the C function that a call runs in a slot of their
// own (PEP 590), and ndarray.dot in its method definition, which bound methods share. Putting ours
// there catches `@`, `@=` and every alias, whenever it was imported.
// Swapping the ufunc's inner loops would not do: a loop cannot raise, sees a batch in pieces, and
// must wait for the GIL to learn the policy. Here the GIL is held throughout.
//
// Where there is no GIL, nothing is borrowed from a list or a dict, a hook is complete before a
// call can reach it, and each thread counts in tallies of its own.
//
// Nothing below owns a Python object through a destructor, and nothing is noexcept: at shutdown,
// Python ends a daemon thread by unwinding its stack without the GIL.

#include <nanobind/nanobind.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <numpy/arrayobject.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>

#include "../../engines/staged/cpp/loops/corners.hpp"

namespace nb = nanobind;

namespace {

struct Hook {
  PyObject* function;
  vectorcallfunc stock;
  std::atomic<PyObject*> router;
};

// The references are never released, since a call may be under way in any thread.
std::array<Hook, 32> hooks;
std::atomic<size_t> hook_count{0};
using Method = PyObject* (*)(PyObject*, PyObject* const*, Py_ssize_t, PyObject*);
PyObject* method;  // the one descriptor that is hooked, if any
Method stock_method;
PyObject* local_scope;    // a ContextVar of a Scope or None
PyObject* default_scope;  // a list of one Scope
PyObject* policy_name;
PyObject* declined_name;

// New references. An absent key gives null, with no exception.
#if PY_VERSION_HEX >= 0x030d0000
PyObject* first_of(PyObject* list) { return PyList_GetItemRef(list, 0); }
PyObject* value_of(PyObject* dict, PyObject* key) {
  PyObject* value;
  PyDict_GetItemRef(dict, key, &value);
  return value;
}
#else
PyObject* first_of(PyObject* list) { return Py_NewRef(PyList_GET_ITEM(list, 0)); }
PyObject* value_of(PyObject* dict, PyObject* key) {
  return Py_XNewRef(PyDict_GetItemWithError(dict, key));
}
#endif

Hook* hook_of(PyObject* function) {
  return std::find_if(hooks.data(), hooks.data() + hook_count,
                      [=](const Hook& hook) { return hook.function == function; });
}

vectorcallfunc& slot_of(PyObject* function) {
  char* address = reinterpret_cast<char*>(function) + Py_TYPE(function)->tp_vectorcall_offset;
  return *reinterpret_cast<vectorcallfunc*>(address);
}

struct Call {
  PyObject* function;
  PyObject* const* args;  // the positional arguments, then the keywords' values
  size_t nargsf;
  PyObject* keywords;

  Py_ssize_t size() const {
    return PyVectorcall_NARGS(nargsf) + (keywords ? PyTuple_GET_SIZE(keywords) : 0);
  }
};

// A 64-bit hash of all that the planner can tell about a call: types, shapes, strides and options,
// but no entries; and of the thread. A collision could only leave a product to NumPy under
// another's record.
class Fingerprint {
 public:
  // New reference: an int, or None for a call that is too odd or too long to describe.
  static PyObject* of(const Call& call) {
    Fingerprint print;
    const bool whole = print.add(PyThread_get_thread_ident()) && print.add_address(call.function) &&
                       print.add_all(call.args, call.size()) &&
                       (!call.keywords || print.add_value(call.keywords));
    if (!whole) Py_RETURN_NONE;
    return PyLong_FromUnsignedLongLong(print.hash_);
  }

 private:
  bool add(intptr_t word) {
    hash_ = (hash_ ^ static_cast<uint64_t>(word)) * 0x9e3779b97f4a7c15;  // 2^64 / golden ratio
    hash_ ^= hash_ >> 32;
    return ++words_ <= kMaxWords;
  }

  bool add_address(const void* address) { return add(reinterpret_cast<intptr_t>(address)); }

  bool add_all(PyObject* const* values, Py_ssize_t count) {
    return add(count) &&
           std::all_of(values, values + count, [&](PyObject* value) { return add_value(value); });
  }

  bool add_array(PyArrayObject* array) {
    bool fits = add(PyArray_TYPE(array) * (NPY_MAXDIMS + 1) + PyArray_NDIM(array));
    for (int axis = 0; fits && axis < PyArray_NDIM(array); ++axis) {
      fits = add(PyArray_DIM(array, axis)) && add(PyArray_STRIDE(array, axis));
    }
    return fits;
  }

  bool add_list(PyObject* list) {
    PyObject* items = PyList_AsTuple(list);
    if (!items) PyErr_Clear();
    const bool fits = items && add_value(items);
    Py_XDECREF(items);
    return fits;
  }

  bool add_value(PyObject* value) {
    if (!add_address(Py_TYPE(value))) return false;
    if (PyArray_Check(value)) return add_array(reinterpret_cast<PyArrayObject*>(value));
    if (PyTuple_CheckExact(value)) {
      return add_all(PySequence_Fast_ITEMS(value), PyTuple_GET_SIZE(value));
    }
    if (PyList_CheckExact(value)) return PyList_GET_SIZE(value) < kMaxWords && add_list(value);
    if (PyLong_CheckExact(value)) {
      int overflow;
      return add(PyLong_AsLongAndOverflow(value, &overflow)) && !overflow;
    }
    if (PyUnicode_CheckExact(value)) return add(PyObject_Hash(value));
    if (PyType_Check(value) || PyBool_Check(value)) return add_address(value);
    return value == Py_None || value == Py_Ellipsis || PyFloat_CheckExact(value) ||
           PyArray_DescrCheck(value);
  }

  static constexpr int kMaxWords = 256;  // bounds the time, and the depth of nested lists
  uint64_t hash_ = 0;
  int words_ = 0;
};

// Adds to one of the figures of each tally, a memoryview of doubles.
enum Figure { kCalls, kSeconds };
void add(PyObject* tallies, Figure figure, double amount) {
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(tallies); ++i) {
    const Py_buffer* tally = PyMemoryView_GET_BUFFER(PyTuple_GET_ITEM(tallies, i));
    static_cast<double*>(tally->buf)[figure] += amount;
  }
}

// Calls router(memo, args, keywords): the last of args are the keywords' values.
PyObject* ask_router(PyObject* memo, const Call& call) {
  PyObject* args = PyTuple_New(call.size());
  if (!args) return nullptr;
  for (Py_ssize_t i = 0; i < call.size(); ++i) PyTuple_SET_ITEM(args, i, Py_NewRef(call.args[i]));
  PyObject* keywords = call.keywords ? call.keywords : Py_None;
  PyObject* router = hook_of(call.function)->router;
  PyObject* result = PyObject_CallFunctionObjArgs(router, memo, args, keywords, nullptr);
  Py_DECREF(args);
  return result;
}

// Whether a call begins with two float matrices that have neither symmetry nor zero blocks.
bool is_unstructured(const Call& call) {
  fmm::Matrix sides[2];
  for (int i = 0; i < 2; ++i) {
    if (call.size() <= i || !PyArray_Check(call.args[i])) return false;
    auto* const x = reinterpret_cast<PyArrayObject*>(call.args[i]);
    const bool is_single = PyArray_TYPE(x) == NPY_FLOAT;
    if (PyArray_NDIM(x) != 2 || !PyArray_SIZE(x) || !PyArray_ISNOTSWAPPED(x) ||
        (!is_single && PyArray_TYPE(x) != NPY_DOUBLE)) {
      return false;
    }
    sides[i] = {PyArray_BYTES(x),
                is_single ? fmm::Type::float32 : fmm::Type::float64,
                {PyArray_DIM(x, i), PyArray_STRIDE(x, i)},
                {PyArray_DIM(x, 1 - i), PyArray_STRIDE(x, 1 - i)}};
  }
  return fmm::is_unstructured(sides[0], sides[1]);
}

// New reference: the tallies of a call that the scope has left alone before, or null. Those of one
// that is left alone unless it has structure are kept under ~memo.
PyObject* recall(PyObject* declined, PyObject* memo, const Call& call) {
  PyObject* tallies = value_of(declined, memo);
  if (tallies || memo == Py_None || PyErr_Occurred()) return tallies;
  PyObject* other = PyNumber_Invert(memo);
  if (!other) return nullptr;
  tallies = value_of(declined, other);
  Py_DECREF(other);
  if (tallies && !is_unstructured(call)) Py_CLEAR(tallies);
  return tallies;
}

// New reference: a list of our one result, or null on an exception, or else a tuple to leave the
// call to NumPy. That holds the tallies which are to have its time.
PyObject* route(PyObject* scope, const Call& call) {
  PyObject* policy = PyObject_GetAttr(scope, policy_name);
  if (!policy) return nullptr;
  const bool off = policy == Py_None;
  Py_DECREF(policy);
  if (off) return PyTuple_New(0);

  PyObject* declined = PyObject_GetAttr(scope, declined_name);
  if (!declined) return nullptr;
  PyObject* result = nullptr;
  if (PyObject* memo = Fingerprint::of(call)) {
    if ((result = recall(declined, memo, call))) {
      add(result, kCalls, 1);
    } else if (!PyErr_Occurred()) {
      result = ask_router(memo, call);
    }
    Py_DECREF(memo);
  }
  Py_DECREF(declined);
  return result;
}

template <class Stock>
PyObject* offer(const Call& call, Stock stock) {
  PyObject* scope;
  if (PyContextVar_Get(local_scope, Py_None, &scope) < 0) return nullptr;
  if (scope == Py_None) Py_SETREF(scope, first_of(default_scope));
  PyObject* answer = route(scope, call);
  Py_DECREF(scope);
  if (answer && PyList_CheckExact(answer)) {
    Py_SETREF(answer, first_of(answer));
    return answer;
  }
  if (!answer) return nullptr;

  using Clock = std::chrono::steady_clock;
  const bool is_timed = PyTuple_GET_SIZE(answer) > 0;
  const Clock::time_point began = is_timed ? Clock::now() : Clock::time_point();
  PyObject* result = stock();
  if (is_timed) add(answer, kSeconds, std::chrono::duration<double>(Clock::now() - began).count());
  Py_DECREF(answer);
  return result;
}

PyObject* intercept(PyObject* function, PyObject* const* args, size_t nargsf, PyObject* keywords) {
  return offer({function, args, nargsf, keywords},
               [=] { return hook_of(function)->stock(function, args, nargsf, keywords); });
}

PyObject* intercept_method(PyObject* self, PyObject* const* args, Py_ssize_t count,
                           PyObject* keywords) {
  const auto stock = [=] { return stock_method(self, args, count, keywords); };
  std::array<PyObject*, 4> all{self};
  const Call call{method, all.data(), size_t(count + 1), keywords};
  if (size_t(call.size()) > all.size()) return stock();
  std::copy_n(args, call.size() - 1, all.data() + 1);
  return offer(call, stock);
}

PyMethodDef& definition_of(PyObject* descriptor) {
  return *reinterpret_cast<PyMethodDescrObject*>(descriptor)->d_method;
}

template <class To, class From>
To recast(From function) {
  return reinterpret_cast<To>(reinterpret_cast<void (*)()>(function));
}

void attach_method(PyObject* descriptor) {
  PyMethodDef& definition = definition_of(descriptor);
  if (definition.ml_flags != (METH_FASTCALL | METH_KEYWORDS) || (method && method != descriptor)) {
    throw nb::type_error("the method is not of the one kind that can be hooked");
  }
  if (!method) method = descriptor, stock_method = recast<Method>(definition.ml_meth);
  __atomic_store_n(&definition.ml_meth, recast<PyCFunction>(intercept_method), __ATOMIC_RELEASE);
}

void watch(nb::handle local, nb::list box) {
  local_scope = local.inc_ref().ptr();
  default_scope = box.release().ptr();
}

void attach(nb::handle function, nb::callable router) {
  const vectorcallfunc stock = PyVectorcall_Function(function.ptr());
  if (!stock) throw nb::type_error("the function has no vectorcall slot");
  Hook* hook = hook_of(function.ptr());
  if (hook == hooks.data() + hook_count) {
    if (hook_count == hooks.size()) throw nb::value_error("too many hooks");
    hook->function = function.inc_ref().ptr(), hook->stock = stock;
    ++hook_count;
  }
  hook->router = router.release().ptr();
  if (Py_IS_TYPE(function.ptr(), &PyMethodDescr_Type)) return attach_method(function.ptr());
  __atomic_store_n(&slot_of(function.ptr()), &intercept, __ATOMIC_RELEASE);
}

void detach() {
  if (method) definition_of(method).ml_meth = recast<PyCFunction>(stock_method);
  for (size_t i = 0; i < hook_count; ++i) {
    vectorcallfunc& slot = slot_of(hooks[i].function);
    if (slot == intercept) slot = hooks[i].stock;
  }
}

}  // namespace

NB_MODULE(_hook, module) {
  if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
  policy_name = PyUnicode_InternFromString("policy");
  declined_name = PyUnicode_InternFromString("declined");
  module.def("watch", watch, "Names where the scope in force is kept. Call it before `attach`.");
  module.def("attach", attach, "Offers each call of a function under a policy to a router.");
  module.def("detach", detach, "Gives every function its own slot back.");
}
