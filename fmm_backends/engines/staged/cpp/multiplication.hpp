// A product as Python sees it: a job, with the buffers that it works on.
#pragma once

#include <nanobind/ndarray.h>

#include <optional>

#include "engine.hpp"
#include "loops/gather.hpp"
#include "loops/job.hpp"

namespace fmm {

// One thread at a time may use it.
class Multiplication {
 public:
  using RealProducts = std::vector<std::array<double, 6>>;
  using Types = std::array<std::string, 3>;  // of the operands, of the sums and of the result
  using Factors = std::array<nb::object, 3>;

  using Patterns = std::tuple<std::array<nb::handle, 2>, std::array<nb::handle, 2>, int>;

  Multiplication(const Engine& engine, const Schedule& schedule, std::array<Index, 6> blocking,
                 bool buffered, bool packed, const RealProducts& real_products, const Types& types,
                 nb::handle a, nb::handle b, nb::handle c, nb::handle bias, double beta,
                 const Factors& factors, const std::optional<Patterns>& pattern, bool streams)
      : engine_(engine), working_(type_named(types[1])) {
    const Type source = type_named(types[0]), result = type_named(types[2]);
    engine.kernels(working_, result);
    const Kernels& kernels = engine.kernels(working_, source);
    const auto [rows, depth, columns, piece, chain, pairs] = blocking;
    Product p{buffers_.operand("a", a, source),
              buffers_.operand("b", b, source).transposed(),
              buffers_.matrix("c", c, result, true),
              bias.is_none() ? Matrix{} : buffers_.matrix("bias", bias, result),
              beta,
              &schedule,
              {},
              {rows, depth, columns, piece, chain, pairs != 0},
              buffered,
              packed,
              {},
              streams};
    for (const auto& w : real_products) {
      p.real_products.push_back({{w[0], w[1]}, {w[2], w[3]}, {w[4], w[5]}});
    }
    check_shapes(p, !bias.is_none());
    check_steps(p, kernels);
    buffers_.scale(p.a, factors[0], kernels.size);
    buffers_.scale(p.b, factors[1], kernels.size);
    buffers_.scale(p.c, factors[2], kernels.size);
    require((info(result).floating && info(working_).floating) ||
                (real_products == RealProducts{{1, 0, 1, 0, 1, 0}} && beta == 0),
            "an integer product", "have no alpha or beta");
    if (pattern) p.pattern = checked(p, *pattern);
    job_.emplace(std::move(p), kernels, engine.threads);
  }

  Index workspace_bytes() const { return job_->workspace_bytes(); }
  Index steps() const { return job_->steps().size(); }

  // The nanoseconds spent staging, multiplying and gathering.
  std::array<Index, 3> run() {
    require(job_->product().packed, "the leaves", "be packed");
    Job::Times spent;
    engine_.without_gil([&](Interrupt interrupt) { spent = job_->run(interrupt); });
    return {spent[0].count(), spent[1].count(), spent[2].count()};
  }

  // The stacks of a step's leaves of A and of B, and the one that is to get their products.
  nb::tuple stage(Index index) {
    const Step step = plain_step(index);
    engine_.without_gil([&](Interrupt interrupt) { job_->stage(index, interrupt); });
    const Product& p = job_->product();
    const Index leaves = p.schedule->subtree(step.group).leaves();
    const Index m = step.rows.count, k = step.depth.count, n = step.columns.count;
    return nb::make_tuple(stack(job_->a(), {leaves, m, k}, p.a.is_row_major()),
                          stack(job_->b(), {leaves, k, n}, !p.b.is_row_major()),
                          stack(job_->products(), {leaves, m, n}, true));
  }

  void gather(Index index) {
    plain_step(index);
    engine_.without_gil([&](Interrupt interrupt) { job_->gather(index, interrupt); });
  }

 private:
  static constexpr Index kLongestStep = 1 << 20, kMostWork = Index{1} << 48;

  static void check_shapes(const Product& p, bool has_bias) {
    const Index m = p.c.rows.count, n = p.c.columns.count;
    require(p.a.rows.count == m && p.b.rows.count == n && p.a.columns.count == p.b.columns.count,
            "a, b and c", "be m×k, k×n and m×n");
    require(m > 0 && n > 0, "c", "not be empty");
    require(!has_bias || (p.bias.rows.count == m && p.bias.columns.count == n), "bias", "be m×n");
  }

  static void check_steps(const Product& p, const Kernels& kernels) {
    const Schedule& schedule = *p.schedule;
    const auto [rows, depth, columns, piece, chain, pairs] = p.blocking;
    for (const Index length : {rows, depth, columns, piece, chain}) {
      require(0 < length && length <= kLongestStep, "blocking", "be from 1 to 2^20");
    }
    const Index copies = std::max<Index>(schedule.most_leaves, p.buffered * schedule.visits.size());
    require(copies <= kMostWork / (rows * depth * columns), "a step", "fit in memory");
    require(depth % piece == 0 && piece % kRound == 0 && chain % kRound == 0, "blocking",
            "have whole pieces and rounds");
    require(!pairs || (p.packed && kernels.multiply_paired && piece <= kDeepestPiece &&
                       piece <= kMostChains * chain && piece % kPairedRound == 0 &&
                       chain % kPairedRound == 0),
            "the paired kernel", "have floats, and short pieces of a few whole chains");
    require(p.packed || ceil_div(p.a.columns.count, schedule.grid[1]) <= depth, "plain leaves",
            "be whole in depth");
    require(!p.real_products.empty(), "real_products", "not be empty");
    const bool visits_once = schedule.groups() == 1 && p.real_products.size() == 1;
    require(p.buffered || visits_once || Gather::is_working(p.c.type, kernels), "sums",
            "be held if c is not of the working type");
  }

  Pattern checked(const Product& p, const Patterns& given) {
    require(p.packed && p.schedule->grid == Shape{1, 1, 1} && p.schedule->most_leaves == 1,
            "a pattern", "be for our kernel with no levels");
    const auto support = [&](const std::array<nb::handle, 2>& ends, const Matrix& x) {
      const auto read = [&](nb::handle end) {
        return reinterpret_cast<const Index*>(
            buffers_.vector("a support", end, x.rows.count, sizeof(Index)));
      };
      return p.blocking.pairs ? Support{} : Support{read(ends[0]), read(ends[1])};
    };
    const auto& [a, b, triangle] = given;  // −1 for the lower one, 1 for the upper, 0 for both
    return {support(a, p.a), support(b, p.b), triangle > 0 ? 0 : -Pattern::kFar,
            triangle < 0 ? 0 : Pattern::kFar};
  }

  Step plain_step(Index index) const {
    require(!job_->product().packed && info(working_).floating, "the leaves", "be plain floats");
    require(0 <= index && index < steps(), "step", "be below the number of steps");
    return job_->steps()[index];
  }

  // A view of the workspace, which keeps this object alive.
  nb::object stack(const Leaves& leaves, Shape shape, bool by_rows) {
    const Index size = info(working_).size, line = leaves.stride / size;
    const size_t counts[] = {size_t(shape[0]), size_t(shape[1]), size_t(shape[2])};
    const Index strides[] = {leaves.leaf_stride / size, by_rows ? line : 1, by_rows ? 1 : line};
    const auto dtype = size == 4 ? nb::dtype<float>() : nb::dtype<double>();
    return nb::cast(
        nb::ndarray<nb::numpy>(leaves.data, 3, counts, nb::find(*this), strides, dtype));
  }

  Engine engine_;
  Type working_;
  Buffers buffers_;
  std::optional<Job> job_;
};

}  // namespace fmm
