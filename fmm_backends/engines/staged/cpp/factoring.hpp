// `Blocks`, on Python's buffers of float32 or float64.
#pragma once

#include "engine.hpp"
#include "loops/blocks.hpp"

namespace fmm {

class Factoring {
 public:
  Factoring(const Engine& engine, const std::string& type)
      : engine_(engine), type_(type_named(type)), kernels_(engine.kernels(type_, type_)) {
    require(kernels_.copy, "the type", "be float32 or float64");
  }

  void copy(nb::handle to, nb::handle from, const std::string& source, bool lower) const {
    Buffers buffers;
    const Matrix x = buffers.block("to", to, type_),
                 y = buffers.matrix("from", from, type_named(source));
    require(y.type == type_ || y.type == Type::float32, "from",
            "be of float32 or of the same type");
    require(x.rows.count == y.rows.count && x.columns.count == y.columns.count, "to and from",
            "have one shape");
    require(!lower || x.rows.count == x.columns.count, "a triangle", "be square");
    run(x, [&](const Blocks& blocks) { return blocks.copy(x, y, lower), true; });
  }

  bool add_scaled(nb::handle to, nb::handle factors, nb::handle from) const {
    Buffers buffers;
    const Matrix x = buffers.block("to", to, type_), y = buffers.matrix("from", from, type_);
    require(x.rows.count == y.rows.count && x.columns.count == y.columns.count, "to and from",
            "have one shape");
    const char* const each = buffers.vector("factors", factors, x.rows.count, kernels_.size);
    return run(x, [&](const Blocks& blocks) { return blocks.add_scaled(x, each, y); });
  }

  void swap_rows(nb::handle a, nb::handle pivots, bool backwards) const {
    Buffers buffers;
    const Matrix x = buffers.block("a", a, type_);
    const Index count = nb::len(pivots);
    std::vector<std::int32_t> rows(count);  // a copy, which no other thread can change
    std::copy_n(buffers.vector("pivots", pivots, count, sizeof rows[0]), count * sizeof rows[0],
                reinterpret_cast<char*>(rows.data()));
    require(count <= x.rows.count && all_below({rows.begin(), rows.end()}, x.rows.count), "pivots",
            "be rows of the matrix");
    run(x, [&](const Blocks& blocks) {
      return blocks.swap_rows(x, rows.data(), count, backwards), true;
    });
  }

  bool solve(nb::handle triangle, nb::handle b, bool lower, bool unit) const {
    Buffers buffers;
    const Matrix t = buffers.matrix("triangle", triangle, type_), x = buffers.block("b", b, type_);
    require(t.rows.count == t.columns.count && t.rows.count == x.rows.count, "triangle",
            "be square, with the rows of b");
    return run(x, [&](const Blocks& blocks) { return blocks.solve(t, x, lower, unit); });
  }

  bool cholesky(nb::handle a) const {
    Buffers buffers;
    const Matrix x = buffers.block("a", a, type_);
    require(x.rows.count == x.columns.count, "a", "be square");
    return run(x, [&](const Blocks& blocks) { return blocks.cholesky(x); });
  }

  bool lu(nb::handle a, nb::handle pivots) const {
    Buffers buffers;
    const Matrix x = buffers.block("a", a, type_);
    require(x.columns.count <= x.rows.count && x.rows.count <= INT32_MAX, "a",
            "be no wider than it is tall, and under 2^31 rows");
    auto* const rows = reinterpret_cast<std::int32_t*>(
        buffers.vector("pivots", pivots, x.columns.count, sizeof(std::int32_t), true));
    return run(x, [&](const Blocks& blocks) { return blocks.lu(x, rows); });
  }

 private:
  template <class Work>
  bool run(const Matrix& written, Work work) const {
    bool succeeded = true;
    if (written.rows.count == 0 || written.columns.count == 0) return succeeded;
    engine_.without_gil([&](Interrupt interrupt) {
      succeeded = work(Blocks{kernels_, engine_.threads, interrupt});
    });
    return succeeded;
  }

  Engine engine_;
  Type type_;
  const Kernels& kernels_;
};

}  // namespace fmm
