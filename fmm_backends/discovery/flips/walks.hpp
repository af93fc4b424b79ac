// The two walks on the flip graph: one lowers the rank, the other (E, Q, nnz) at a fixed rank.
#pragma once

#include "scheme.hpp"

namespace flips {

using Shape = std::array<int, 3>;

// Walks for `steps` steps, expanding after each `patience` of them, and returns the last scheme
// seen at the lowest rank, but not below `goal`. Flips that add nonzeros pass a Metropolis test.
inline Products wander(const Products& start, int goal, int64_t steps, int64_t patience,
                       int64_t temperature, Random random) {
  Scheme scheme(start);
  Products best = scheme.products();
  const auto lowest = [&] { return std::max(goal, static_cast<int>(best.size())); };
  const auto remember = [&] {
    const int rank = scheme.rank();
    if (rank <= lowest() && (rank >= goal || rank > static_cast<int>(best.size())))
      best = scheme.products();
  };
  for (int64_t step = 0, due = patience; step < steps; ++step) {
    if (step >= due || !scheme.can_flip() || scheme.rank() < goal) {
      remember();
      if (scheme.rank() > lowest() + 1) scheme.assign(best);
      const int rank = scheme.rank();
      scheme.expand(random);
      if (scheme.rank() > rank) due = step + patience;
    } else {
      const std::optional<Flip> merging = scheme.merging_flip();
      const Flip flip = merging ? *merging : scheme.random_flip(random);
      int rise = 0;
      for (const Flip::Change& change : {flip.first, flip.second})
        rise += weight(change.value) - weight(scheme.products()[change.product][change.mode]);
      if (flip.reduces() || random.accepts(rise, temperature)) scheme.apply(flip);
      if (flip.reduces()) remember();
    }
  }
  remember();
  return best;
}

struct Quantities {
  int E = 0, Q = 0, nnz = 0;
  int64_t cost = 0;  // what annealing lowers

  bool covers(const Quantities& other) const {
    return E <= other.E && Q <= other.Q && nnz <= other.nnz;
  }
};

// The weights of E, Q, nnz and the mean of e in the cost.
using Weights = std::array<int, 4>;

inline Quantities measure(const Products& products, const Shape& shape, const Weights& weights) {
  std::array<int, kSide * kSide> e{}, terms{}, widest{};
  Quantities result;
  for (const Product& product : products) {
    const int alpha = weight(product[0]), beta = weight(product[1]);
    result.nnz += alpha + beta;
    for (Factor rest = product[2]; rest; rest &= rest - 1) {
      const int entry = __builtin_ctzll(rest);
      e[entry] += alpha * beta;
      terms[entry] += 1;
      widest[entry] = std::max(widest[entry], alpha + beta);
    }
  }
  int64_t total = 0;
  for (int row = 0; row < shape[2]; ++row)
    for (int entry = kSide * row; entry < kSide * row + shape[0]; ++entry) {
      result.E = std::max(result.E, e[entry]);
      result.Q = std::max(result.Q, terms[entry] + widest[entry]);
      result.nnz += terms[entry];
      total += e[entry];
    }
  result.cost = int64_t{weights[0]} * result.E + weights[1] * result.Q + weights[2] * result.nnz +
                weights[3] * total / (shape[0] * shape[2]);
  return result;
}

using Point = std::pair<Quantities, Products>;

inline void add_to_front(std::vector<Point>& front, const Quantities& quantities,
                         const Products& products) {
  for (const Point& point : front)
    if (point.first.covers(quantities)) return;
  front.erase(std::remove_if(front.begin(), front.end(),
                             [&](const Point& point) { return quantities.covers(point.first); }),
              front.end());
  front.emplace_back(quantities, products);
}

// Anneals through flips and changes of basis, cooling linearly to zero. Returns the Pareto front
// of the schemes visited.
inline std::vector<Point> anneal(const Products& start, const Shape& shape, const Weights& weights,
                                 int64_t steps, int64_t temperature, Random random) {
  constexpr int kStepsPerSandwich = 4;
  Scheme scheme(start);
  Quantities current = measure(scheme.products(), shape, weights);
  std::vector<Point> front{{current, scheme.products()}};
  Products trial;
  for (int64_t step = 0; step < steps; ++step) {
    trial = scheme.products();
    std::optional<Flip> flip;
    if (step % kStepsPerSandwich != 0 && scheme.can_flip()) {
      flip = scheme.random_flip(random);
      if (flip->reduces()) continue;
      for (const Flip::Change& change : {flip->first, flip->second})
        trial[change.product][change.mode] = change.value;
    } else {
      const int mode = random.below(3), size = shape[mode];
      if (size == 1) continue;
      const int from = random.below(size), to = (from + 1 + random.below(size - 1)) % size;
      sandwich(trial, mode, from, to);
    }
    const Quantities next = measure(trial, shape, weights);
    if (!random.accepts(next.cost - current.cost, temperature * (steps - step) / steps)) continue;
    flip ? scheme.apply(*flip) : scheme.assign(trial);
    current = next;
    add_to_front(front, current, trial);
  }
  return front;
}

}  // namespace flips
