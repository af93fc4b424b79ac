// The engine's Python module.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "factoring.hpp"
#include "loops/corners.hpp"
#include "multiplication.hpp"
#include "runtime/openmp.hpp"
#include "runtime/spinning.hpp"

namespace fmm {
namespace {

template <class T>
using List = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Columns = std::tuple<List<Index>, List<std::int32_t>, List<std::int32_t>, List<double>>;
using Sides = std::tuple<Columns, Columns, Columns>;  // the terms of A, Bᵀ and C

using View = std::array<Index, 5>;  // an address that the caller vouches for, a shape and strides

Lists<Term> term_lists(const Columns& columns) {
  const auto& [start, row, column, coefficient] = columns;
  require(row.size() == column.size() && row.size() == coefficient.size(), "terms",
          "have as many rows as columns and coefficients");
  Lists<Term> lists{{start.data(), start.data() + start.size()}, std::vector<Term>(row.size())};
  for (size_t t = 0; t < row.size(); ++t) lists.items[t] = {{row(t), column(t)}, coefficient(t)};
  return lists;
}

std::array<Lists<Term>, 3> term_lists(const Sides& sides) {
  const auto& [a, b, c] = sides;
  return {term_lists(a), term_lists(b), term_lists(c)};
}

}  // namespace
}  // namespace fmm

NB_MODULE(_fmm_engine, m) {
  using namespace fmm;
  nb::set_leak_warnings(false);  // cached schedules live as long as the process

  nb::dict tiles;  // rows of a tile and bytes in a vector, for each instruction set, best first
  for (const InstructionSet& set : instruction_sets()) {
    tiles[set.name] = nb::make_tuple(set.kernels->rows, set.kernels->lanes * set.kernels->size);
  }
  m.attr("TILES") = tiles;
  m.attr("STREAMS_WELL") = streams_well();
  m.def("borrow_openmp", borrow_openmp);
  m.def("reserve_threads", reserve_threads, nb::call_guard<nb::gil_scoped_release>());
  m.def("watch_timeout", watch_timeout);
  m.def("kept_bytes", Workspace::kept_bytes);
  m.def("is_unstructured", [](const std::string& name, const View& a, const View& b) {
    const Type type = type_named(name);
    require(info(type).floating && std::min({a[1], a[2], b[1], b[2]}) > 0, "a and b",
            "have floats");
    const auto matrix = [type](const View& x) {
      return Matrix{reinterpret_cast<char*>(x[0]), type, {x[1], x[3]}, {x[2], x[4]}};
    };
    return is_unstructured(matrix(a), matrix(b).transposed());
  });

  nb::class_<Hollow>(m, "Hollow").def(nb::init<nb::object>());

  nb::class_<Schedule>(m, "Schedule")
      .def("__init__", [](Schedule* self, Shape grid, const Sides& groups,
                          std::vector<Index> subtree_of, const std::vector<Sides>& subtrees) {
        std::vector<Subtree> below;
        for (const Sides& sides : subtrees) below.emplace_back(term_lists(sides));
        new (self) Schedule(grid, term_lists(groups), std::move(subtree_of), std::move(below));
      });

  nb::class_<Segmented>(m, "Segmented")
      .def("__init__", [](Segmented* self, const Columns& terms, Index lanes, Index depth,
                          Index length) {
        Lists<Term> leaves = term_lists(terms);
        check_terms(leaves, leaves.size());
        require(0 < std::min(lanes, depth) && std::max(lanes, depth) < Index{1} << 40,
                "lanes and depth", "be from 1 to 2^40");
        require(length >= kPadding && kLongestSegment % length == 0, "length", "be 16, 32 or 64");
        new (self) Segmented{std::move(leaves), lanes, depth, length};
      });

  const auto arg = [](const char* name) { return nb::arg(name); };
  nb::class_<Engine>(m, "Engine")
      .def(nb::init<const std::string&, int, bool>())
      .def("peak", &Engine::peak)
      .def("moments", &Engine::moments, arg("x"), arg("type"), arg("imaginary"), arg("working"),
           arg("factors").none(), arg("fineness"), arg("by_row"), arg("by_column"))
      .def("measure", &Engine::measure, arg("x"), arg("type"), arg("imaginary"), arg("working"),
           arg("factors").none(), arg("cut"), arg("clip"), arg("sizes"), arg("energies"))
      .def("repeats", &Engine::repeats, arg("x"), arg("type"), arg("imaginary"), arg("working"),
           arg("factors").none(), arg("depths"), arg("tiny"), arg("gap"), arg("grid"))
      .def("first_equal", &Engine::first_equal)
      .def("copy_lines", &Engine::copy_lines)
      .def("flat", &Engine::flat, arg("sizes"), arg("energies"), arg("working"), arg("least"))
      .def("by_lane", &Engine::by_lane)
      .def("norms", &Engine::norms)
      .def("agree", &Engine::agree, arg("x"), arg("y"), arg("type"), arg("imaginary"),
           arg("working"), arg("weight"), arg("tolerance"), arg("x_factors") = nb::none(),
           arg("y_factors") = nb::none())
      .def("mirror", &Engine::mirror);

  nb::class_<Factoring>(m, "Factoring")
      .def(nb::init<const Engine&, const std::string&>())
      .def("copy", &Factoring::copy)
      .def("add_scaled", &Factoring::add_scaled)
      .def("swap_rows", &Factoring::swap_rows)
      .def("solve", &Factoring::solve)
      .def("cholesky", &Factoring::cholesky)
      .def("lu", &Factoring::lu);

  nb::class_<Multiplication>(m, "Multiplication")
      .def(nb::init<const Engine&, const Schedule&, std::array<Index, 6>, bool, bool,
                    const Multiplication::RealProducts&, const Multiplication::Types&, nb::handle,
                    nb::handle, nb::handle, nb::handle, double, const Multiplication::Factors&,
                    const std::optional<Multiplication::Patterns>&, bool>(),
           arg("engine"), arg("schedule"), arg("blocking"), arg("buffered"), arg("packed"),
           arg("real_products"), arg("types"), arg("a"), arg("b"), arg("c"), arg("bias").none(),
           arg("beta"), arg("factors"), arg("pattern") = nb::none(), arg("streams") = false,
           nb::keep_alive<1, 3>())
      .def_prop_ro("workspace_bytes", &Multiplication::workspace_bytes)
      .def_prop_ro("steps", &Multiplication::steps)
      .def("run", &Multiplication::run)
      .def("stage", &Multiplication::stage)
      .def("gather", &Multiplication::gather);
}
