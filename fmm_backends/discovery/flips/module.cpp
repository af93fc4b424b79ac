// The Python face of the walks. A scheme crosses it as a list of products, three bit masks each.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>
#include <string>

#include "walks.hpp"

namespace nb = nanobind;
using namespace nb::literals;
using namespace flips;

namespace {

constexpr int kMaxRank = 2 * kSide * kSide * kSide;
constexpr int64_t kMaxSteps = 100'000'000;  // a call cannot be interrupted
constexpr int64_t kMaxTemperature = 1 << 24;
constexpr int kMaxWeight = 1000;

void require_between(const char* name, int64_t value, int64_t low, int64_t high) {
  if (value < low || value > high)
    throw std::invalid_argument(std::string(name) + " is " + std::to_string(value) +
                                ", but must be from " + std::to_string(low) + " to " +
                                std::to_string(high));
}

void require_valid(const Products& scheme, const Shape& shape, int64_t steps, int64_t temperature) {
  for (const int size : shape) require_between("a dimension", size, 1, kSide);
  require_between("the rank", static_cast<int64_t>(scheme.size()), 1, kMaxRank);
  require_between("steps", steps, 0, kMaxSteps);
  require_between("temperature", temperature, 0, kMaxTemperature);
  for (int mode = 0; mode < 3; ++mode) {
    const Factor row = kFirstRow >> (kSide - shape[(mode + 1) % 3]);
    const Factor inside = row * (kFirstColumn >> kSide * (kSide - shape[mode]));
    for (const Product& product : scheme)
      if (product[mode] == 0 || (product[mode] & ~inside) != 0)
        throw std::invalid_argument("scheme has the factor " + std::to_string(product[mode]) +
                                    ", but each must be nonzero and lie within the shape");
  }
}

Products checked_wander(const Products& scheme, const Shape& shape, int goal, int64_t steps,
                        int64_t patience, int64_t temperature, uint64_t seed) {
  require_valid(scheme, shape, steps, temperature);
  require_between("goal", goal, 1, kMaxRank);
  require_between("patience", patience, 1, kMaxSteps);
  nb::gil_scoped_release release;
  return wander(scheme, goal, steps, patience, temperature, Random(seed));
}

nb::list checked_anneal(const Products& scheme, const Shape& shape, const Weights& weights,
                        int64_t steps, int64_t temperature, uint64_t seed) {
  require_valid(scheme, shape, steps, temperature);
  for (const int weight : weights) require_between("a weight", weight, 0, kMaxWeight);
  std::vector<Point> front;
  {
    nb::gil_scoped_release release;
    front = anneal(scheme, shape, weights, steps, temperature, Random(seed));
  }
  nb::list result;
  for (const auto& [found, products] : front)
    result.append(nb::make_tuple(nb::make_tuple(found.E, found.Q, found.nnz), products));
  return result;
}

}  // namespace

NB_MODULE(_flips, module) {
  module.def("wander", &checked_wander, "scheme"_a, "shape"_a, "goal"_a, "steps"_a, "patience"_a,
             "temperature"_a, "seed"_a, "The last scheme of lowest rank on a random walk.");
  module.def("anneal", &checked_anneal, "scheme"_a, "shape"_a, "weights"_a, "steps"_a,
             "temperature"_a, "seed"_a,
             "The Pareto front of an annealing run, as ((E, Q, nnz), scheme) pairs.");
}
