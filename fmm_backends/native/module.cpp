// The engine's Python entry points. They validate everything, and then release the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>
#include <unistd.h>

#include <cmath>
#include <exception>

#include "buffers.hpp"
#include "loops/product.hpp"
#include "loops/scan.hpp"
#include "runtime/cpu.hpp"
#include "runtime/openmp.hpp"

namespace nb = nanobind;

namespace fmm {
namespace {

constexpr int kMostThreads = 1024;

template <class T>
using List = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Lists = std::tuple<List<Index>, List<std::int32_t>, List<std::int32_t>, List<double>>;

TermLists term_lists(const Lists& lists) {
  const auto& [start, row, column, coefficient] = lists;
  require(row.size() == column.size() && row.size() == coefficient.size(), "terms",
          "have as many rows as columns and coefficients");
  TermLists result{{start.data(), start.data() + start.size()}, std::vector<Term>(row.size())};
  for (size_t t = 0; t < row.size(); ++t) result.terms[t] = {row(t), column(t), coefficient(t)};
  return result;
}

bool python_interrupts() {
  const PyGILState_STATE state = PyGILState_Ensure();
  const bool raised = PyErr_CheckSignals() != 0;
  PyGILState_Release(state);
  return raised;
}

// Where and how a call runs.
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

  void multiply(const Schedule& schedule, const std::vector<std::array<double, 6>>& mixes,
                const std::string& type, nb::handle a, nb::handle b, const std::string& c_type,
                nb::handle c, nb::handle bias, double beta,
                const std::array<nb::object, 3>& factors) const {
    const Type source = type_named(type), result = type_named(c_type);
    const Type working = result == Type::complex64    ? Type::float32
                         : result == Type::complex128 ? Type::float64
                                                      : result;
    const Kernels& table = kernels(working, source);
    Buffers buffers;
    Product p{buffers.matrix("a", a, source),
              buffers.matrix("b", b, source).transposed(),
              buffers.matrix("c", c, result, true),
              {},
              beta,
              &schedule,
              {}};
    if (!bias.is_none()) p.bias = buffers.matrix("bias", bias, result);
    const Index m = p.c.rows.count, n = p.c.columns.count;
    require(p.a.rows.count == m && p.b.rows.count == n && p.a.columns.count == p.b.columns.count,
            "a, b and c", "be m×k, k×n and m×n");
    require(bias.is_none() || (p.bias.rows.count == m && p.bias.columns.count == n), "bias",
            "be m×n");
    buffers.scale(p.a, factors[0], table.size);
    buffers.scale(p.b, factors[1], table.size);
    buffers.scale(p.c, factors[2], table.size);
    require(!mixes.empty(), "mixes", "not be empty");
    for (const auto& w : mixes) p.mixes.push_back({{w[0], w[1]}, {w[2], w[3]}, {w[4], w[5]}});
    if (!table.peak) {
      const auto is_unit = [](const auto& w) {
        return w == std::array<double, 6>{1, 0, 1, 0, 1, 0};
      };
      require(std::all_of(mixes.begin(), mixes.end(), is_unit) && beta == 0, "an integer product",
              "have no alpha or beta");
    }
    without_gil([&](Interrupt interrupt) { fmm::multiply(p, table, threads, interrupt); });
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

}  // namespace
}  // namespace fmm

NB_MODULE(_fmm_engine, m) {
  using namespace fmm;
  nb::set_leak_warnings(false);  // cached schedules live as long as the process
  m.attr("DEPTH") = kDepth;
  m.attr("CHAIN") = kChain;
  m.attr("SIDE") = kSide;

  nb::dict tiles;  // rows of a tile and bytes in a vector, for each instruction set, best first
  for (const InstructionSet& set : instruction_sets()) {
    tiles[set.name] = nb::make_tuple(set.kernels->rows, set.kernels->lanes * set.kernels->size);
  }
  m.attr("TILES") = tiles;
  m.def("borrow_openmp", borrow_openmp);

  nb::class_<Schedule>(m, "Schedule")
      .def("__init__", [](Schedule* self, std::array<Index, 3> grid, Lists a, Lists b, Lists c) {
        new (self) Schedule(grid, term_lists(a), term_lists(b), term_lists(c));
      });

  const auto arg = [](const char* name) { return nb::arg(name); };
  nb::class_<Engine>(m, "Engine")
      .def(nb::init<const std::string&, int, bool>())
      .def("multiply", &Engine::multiply, arg("schedule"), arg("mixes"), arg("type"), arg("a"),
           arg("b"), arg("c_type"), arg("c"), arg("bias").none(), arg("beta"), arg("factors"))
      .def("peak", &Engine::peak)
      .def("moments", &Engine::moments, arg("x"), arg("type"), arg("imaginary"), arg("working"),
           arg("factors").none(), arg("clip"), arg("by_row"), arg("by_column"));
}
