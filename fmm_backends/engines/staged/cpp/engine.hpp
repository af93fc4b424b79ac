// Where and how a call from Python runs. Calls validate everything, and then release the GIL.
#pragma once

#include <nanobind/nanobind.h>
#include <unistd.h>

#include <exception>

#include "buffers.hpp"
#include "loops/layout.hpp"
#include "loops/samples.hpp"
#include "loops/segments.hpp"
#include "loops/symmetry.hpp"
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

inline bool all_below(const std::vector<Index>& indices, Index end) {
  return std::all_of(indices.begin(), indices.end(), [&](Index i) { return 0 <= i && i < end; });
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

  Component component(Buffers& buffers, nb::handle x, const std::string& type, bool imaginary,
                      const std::string& working) const {
    const Type source = type_named(type);
    const Kernels& table = kernels(type_named(working), source);
    require(table.peak, "the working type", "be a floating-point one");
    return {buffers.operand("x", x, source), imaginary ? Weight{0, 1} : Weight{1, 0}, &table};
  }

  double peak(nb::handle x, const std::string& type, bool imaginary,
              const std::string& working) const {
    Buffers buffers;
    const Component read = component(buffers, x, type, imaginary, working);
    double most = 0;
    without_gil([&](Interrupt interrupt) { most = fmm::peak(read, threads, interrupt); });
    return most;
  }

  void moments(nb::handle x, const std::string& type, bool imaginary, const std::string& working,
               nb::handle factors, bool fineness, nb::handle by_row, nb::handle by_column) const {
    Buffers buffers;
    Component read = component(buffers, x, type, imaginary, working);
    buffers.scale(read.matrix, factors, read.kernels->size);
    const auto totals = [&](const char* name, nb::handle object, const Axis& axis) {
      return reinterpret_cast<double*>(
          buffers.vector(name, object, kMoments * axis.count, sizeof(double), true));
    };
    double* const rows = totals("by_row", by_row, read.matrix.rows);
    double* const columns = totals("by_column", by_column, read.matrix.columns);
    without_gil([&](Interrupt interrupt) {
      fmm::moments(read, fineness, rows, columns, threads, interrupt);
    });
  }

  std::uint32_t measure(nb::handle x, const std::string& type, bool imaginary,
                        const std::string& working, nb::handle factors, const Segmented& cut,
                        bool clip, nb::handle sizes, nb::handle energies) const {
    Buffers buffers;
    Component read = component(buffers, x, type, imaginary, working);
    buffers.scale(read.matrix, factors, read.kernels->size);
    const Matrix totals[] = {buffers.matrix("sizes", sizes, type_named(working), true),
                             buffers.matrix("energies", energies, type_named(working), true)};
    for (const Matrix& each : totals) {
      require(each.rows.count == cut.leaves.size() * cut.segments() &&
                  each.columns.count >= round_up(cut.lanes, kPadding) &&
                  each.rows.stride == totals[0].rows.stride,
              "sizes and energies", "be alike, with a row for each segment of each leaf");
    }
    std::uint32_t checksum = 0;
    without_gil([&](Interrupt interrupt) {
      checksum = fmm::measure(read, cut, clip, totals[0], totals[1], threads, interrupt);
    });
    return checksum;
  }

  // What `measure` has written.
  std::pair<Matrix, Matrix> totals(Buffers& buffers, nb::handle sizes, nb::handle energies,
                                   Type type) const {
    const Kernels& table = kernels(type, type);
    require(table.flat, "the working type", "be a floating-point one");
    const Matrix x = buffers.matrix("sizes", sizes, type),
                 y = buffers.matrix("energies", energies, type);
    require(x.rows.count == y.rows.count && x.columns.count == y.columns.count &&
                (x.rows.count < 2 || x.rows.stride == y.rows.stride) &&
                (x.columns.count < 2 ||
                 (x.columns.stride == table.size && y.columns.stride == table.size)),
            "sizes and energies", "be alike, with contiguous rows");
    return {x, y};
  }

  double flat(nb::handle sizes, nb::handle energies, const std::string& working,
              double least) const {
    Buffers buffers;
    const auto [x, y] = totals(buffers, sizes, energies, type_named(working));
    return kernels(x.type, x.type)
        .flat(x.at(0, 0), y.at(0, 0), x.rows.stride, x.rows.count, x.columns.count, least);
  }

  void by_lane(nb::handle sizes, nb::handle energies, const std::string& working,
               nb::handle out) const {
    Buffers buffers;
    const auto [x, y] = totals(buffers, sizes, energies, type_named(working));
    const Matrix found = buffers.matrix("out", out, x.type, true);
    require(found.rows.count == 3 && found.columns.count == x.columns.count, "out",
            "have three entries for each lane");
    fmm::by_lane(x, y, found);
  }

  Repeats repeats(nb::handle x, const std::string& type, bool imaginary, const std::string& working,
                  nb::handle factors, const std::vector<Index>& depths, double tiny, double gap,
                  double grid) const {
    Buffers buffers;
    Component read = component(buffers, x, type, imaginary, working);
    buffers.scale(read.matrix, factors, read.kernels->size);
    require(depths.size() <= kSampled && all_below(depths, read.matrix.columns.count), "depths",
            "be at most 16 inner indices");
    Repeats found;
    without_gil([&](Interrupt interrupt) {
      found = fmm::repeats(read, depths, {tiny, gap, grid}, threads, interrupt);
    });
    return found;
  }

  double agree(nb::handle x, nb::handle y, const std::string& type, bool imaginary,
               const std::string& working, double weight, double tolerance, nb::handle x_factors,
               nb::handle y_factors) const {
    Buffers buffers;
    Component first = component(buffers, x, type, imaginary, working);
    Component second = component(buffers, y, type, imaginary, working);
    buffers.scale(first.matrix, x_factors, first.kernels->size);
    buffers.scale(second.matrix, y_factors, first.kernels->size);
    require(first.matrix.rows.count == second.matrix.rows.count &&
                first.matrix.columns.count == second.matrix.columns.count,
            "x and y", "have one shape");
    require(!first.matrix.is_hollow && !second.matrix.is_hollow, "x and y", "not be hollow");
    (imaginary ? first.part.imag : first.part.real) = weight;
    double peak = 0;
    without_gil([&](Interrupt interrupt) {
      peak = fmm::agree(first, second, tolerance, threads, interrupt);
    });
    return peak;
  }

  void mirror(nb::handle c, const std::string& type, bool upper, bool conjugates) const {
    Buffers buffers;
    const Matrix x = buffers.matrix("c", c, type_named(type), true);
    require(x.rows.count == x.columns.count && info(x.type).floating, "c",
            "be a square floating-point matrix");
    without_gil(
        [&](Interrupt interrupt) { fmm::mirror(x, upper, conjugates, threads, interrupt); });
  }

  void first_equal(nb::handle x, const std::string& type, Index group, nb::handle first) const {
    Buffers buffers;
    const Lines lines = buffers.lines("x", x, type_named(type));
    require(info(lines.type).floating && lines.along.count > 0 && group > 0, "x",
            "have groups of lines of floats");
    char* const out = buffers.vector("first", first, lines.size(), sizeof(Index), true);
    without_gil([&](Interrupt) { fmm::first_equal(lines, group, reinterpret_cast<Index*>(out)); });
  }

  void copy_lines(nb::handle to, nb::handle from, const std::string& type,
                  nb::handle source) const {
    Buffers buffers;
    const Lines x = buffers.lines("to", to, type_named(type), true);
    const Lines y = buffers.lines("from", from, x.type);
    require(info(x.type).floating && x.along.count == y.along.count, "to and from",
            "have equally long lines of floats");
    std::vector<Index> lines(x.size());  // a copy, which no other thread can change
    std::copy_n(buffers.vector("source", source, x.size(), sizeof(Index)), x.size() * sizeof(Index),
                reinterpret_cast<char*>(lines.data()));
    require(all_below(lines, y.size()), "source", "be lines of from");
    without_gil(
        [&](Interrupt interrupt) { fmm::copy_lines(x, y, lines.data(), threads, interrupt); });
  }

  // Three numbers for each leaf, whose segments are successive rows of `energies`.
  std::vector<double> norms(nb::handle energies, const std::string& working, double unit,
                            const std::vector<Index>& starts, const std::vector<Index>& stops,
                            const std::vector<double>& counts,
                            const std::vector<double>& weights) const {
    Buffers buffers;
    const auto [x, part, kernels] = component(buffers, energies, working, false, working);
    const Index spans = counts.size(), segments = weights.size();
    require(segments > 0 && x.rows.count % segments == 0 && is_writable(x), "energies",
            "have a contiguous row for each segment of each leaf");
    require(starts.size() == counts.size() && stops.size() == counts.size() &&
                all_below(starts, segments + 1) && all_below(stops, segments + 1),
            "spans", "lie within the segments");
    const Index leaves = x.rows.count / segments;
    std::vector<double> found(3 * leaves);
    struct alignas(kCacheLine) Line {};
    std::vector<Line> sums(segments + 1);
    for (Index leaf = 0; leaf < leaves; ++leaf) {
      kernels->norms(x.at(leaf * segments, 0), x.rows.stride, x.columns.count, unit,
                     {starts.data(), stops.data(), counts.data(), weights.data(), spans, segments},
                     reinterpret_cast<char*>(sums.data()), found.data() + 3 * leaf);
    }
    return found;
  }
};

}  // namespace fmm
