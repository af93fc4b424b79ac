// Where and how a call from Python runs. Calls validate everything, and then release the GIL.
#pragma once

#include <nanobind/nanobind.h>
#include <unistd.h>

#include <exception>

#include "buffers.hpp"
#include "loops/scan.hpp"
#include "runtime/cpu.hpp"

namespace fmm {

namespace nb = nanobind;

constexpr int kMostThreads = 1024;

inline bool python_interrupts() {
  const PyGILState_STATE state = PyGILState_Ensure();
  const bool raised = PyErr_CheckSignals() != 0;
  PyGILState_Release(state);
  return raised;
}

struct Engine {
  const Kernels* tables;
  int threads;
  bool on_main_thread;  // the only one on which Python handles signals

  Engine(const std::string& instruction_set, int threads, bool on_main_thread)
      : tables(nullptr), threads(threads), on_main_thread(on_main_thread) {
    static const std::vector<InstructionSet> sets = instruction_sets();
    for (const InstructionSet& set : sets) {
      if (instruction_set == set.name) tables = set.kernels;
    }
    require(tables, "instruction_set", "be one that this processor has");
    require(0 < threads && threads <= kMostThreads, "threads", "be from 1 to 1024");
  }

  const Kernels& kernels(Type working, Type source) const {
    const int index = static_cast<int>(working);
    require(index < kWorkingTypes && tables[index].sum_lines[static_cast<int>(source)],
            "the working type", "be one that holds the operands' type");
    return tables[index];
  }

  template <class Work>
  void without_gil(Work work) const {
    std::exception_ptr failure;
    PyThreadState* const state = PyEval_SaveThread();
    try {
      work(on_main_thread ? python_interrupts : nullptr);
    } catch (const Interrupted&) {
    } catch (const std::exception&) {
      failure = std::current_exception();
    }
    try {
      PyEval_RestoreThread(state);
    } catch (...) {
      // The interpreter is exiting and ends this daemon thread by unwinding it, which would release
      // Python objects without the GIL. It waits for the process to end instead.
      for (;;) pause();
    }
    if (PyErr_Occurred()) throw nb::python_error();
    if (failure) std::rethrow_exception(failure);
  }

  Plane plane(Buffers& buffers, nb::handle x, const std::string& type, bool imaginary,
              const std::string& working) const {
    const Type source = type_named(type);
    const Kernels& table = kernels(type_named(working), source);
    require(table.peak, "the working type", "be a floating-point one");
    return {buffers.matrix("x", x, source), imaginary ? Weight{0, 1} : Weight{1, 0}, &table};
  }

  double peak(nb::handle x, const std::string& type, bool imaginary,
              const std::string& working) const {
    Buffers buffers;
    const Plane read = plane(buffers, x, type, imaginary, working);
    double most = 0;
    without_gil([&](Interrupt interrupt) { most = fmm::peak(read, threads, interrupt); });
    return most;
  }

  void moments(nb::handle x, const std::string& type, bool imaginary, const std::string& working,
               nb::handle factors, bool clip, nb::handle by_row, nb::handle by_column) const {
    Buffers buffers;
    Plane read = plane(buffers, x, type, imaginary, working);
    buffers.scale(read.matrix, factors, read.kernels->size);
    const auto totals = [&](const char* name, nb::handle object, const Axis& axis) {
      return reinterpret_cast<double*>(
          buffers.vector(name, object, 4 * axis.count, sizeof(double), true));
    };
    double* const rows = totals("by_row", by_row, read.matrix.rows);
    double* const columns = totals("by_column", by_column, read.matrix.columns);
    without_gil(
        [&](Interrupt interrupt) { fmm::moments(read, clip, rows, columns, threads, interrupt); });
  }
};

}  // namespace fmm
