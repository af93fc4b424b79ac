// A rule mod 2 as a sum of products a⊗b⊗c, with a of size m×k, b k×n and c n×m, and the moves that
// keep that sum. The three factors play the same part, so moves name them by mode: 0, 1 or 2.
#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <vector>

#include "random.hpp"

namespace flips {

constexpr int kSide = 8;

using Factor = uint64_t;  // a matrix mod 2, whose entry (i, j) is bit 8i + j
using Product = std::array<Factor, 3>;
using Products = std::vector<Product>;

constexpr Factor kFirstRow = 0xff, kFirstColumn = 0x0101010101010101;

// The number of nonzeros. The builtin is a library call on baseline x86-64.
inline int weight(Factor x) {
  x -= (x >> 1) & 0x5555555555555555;
  x = (x & 0x3333333333333333) + ((x >> 2) & 0x3333333333333333);
  return static_cast<int>((((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0f) * kFirstColumn) >> 56);
}

// a⊗b⊗c + a⊗b′⊗c′ = a⊗(b + b′)⊗c + a⊗b′⊗(c + c′): two products each get one new factor.
struct Flip {
  struct Change {
    int product, mode;
    Factor value;
  } first, second;

  bool reduces() const { return first.value == 0 || second.value == 0; }
};

class Scheme {
 public:
  explicit Scheme(const Products& products) { assign(products); }

  const Products& products() const { return products_; }
  int rank() const { return static_cast<int>(products_.size()); }
  bool can_flip() const { return !pairs_.empty(); }

  void assign(const Products& products) {
    products_ = products;
    reindex();
  }

  // Requires can_flip().
  Flip random_flip(Random& random) const {
    const uint64_t bits = random.bits();
    Pair pair = pairs_[((bits >> 32) * pairs_.size()) >> 32];
    if (bits & 1) std::swap(pair.i, pair.j);
    return flip_of(pair);
  }

  // The flip that merges two products with two common factors, if the last move made such a pair.
  std::optional<Flip> merging_flip() const {
    return mergeable_ ? std::optional(flip_of(*mergeable_)) : std::nullopt;
  }

  void apply(const Flip& flip) {
    mergeable_.reset();
    unlink(flip.first.product, flip.first.mode);
    products_[flip.first.product][flip.first.mode] = flip.first.value;
    link(flip.first.product, flip.first.mode, rank());
    unlink(flip.second.product, flip.second.mode);
    products_[flip.second.product][flip.second.mode] = flip.second.value;
    link(flip.second.product, flip.second.mode, rank());
    if (flip.reduces()) reindex();
  }

  // A plus transition, which opens new flips at the price of one more product: split a⊗b⊗c into
  // a′⊗b⊗c + (a + a′)⊗b⊗c, for the factor a′ of another product, and flip the first part with that
  // product. Does nothing if the two that it draws share a factor.
  void expand(Random& random) {
    Product& p = products_[random.below(rank())];
    Product& q = products_[random.below(rank())];
    if (p[0] == q[0] || p[1] == q[1] || p[2] == q[2]) return;
    const int a = random.below(3), b = (a + 1 + random.below(2)) % 3, c = 3 - a - b;
    Product rest = p;
    rest[a] ^= q[a];
    p[a] = q[a];
    p[b] ^= q[b];
    q[c] ^= p[c];
    products_.push_back(rest);
    reindex();
  }

 private:
  struct Pair {  // products i and j share their factor of this mode
    int16_t mode, i, j;
  };
  static constexpr int kHashBits = 9;

  Flip flip_of(Pair pair) const {
    const int b = (pair.mode + 1) % 3, c = (pair.mode + 2) % 3;
    const Product &p = products_[pair.i], &q = products_[pair.j];
    return {{pair.i, b, p[b] ^ q[b]}, {pair.j, c, p[c] ^ q[c]}};
  }

  // Drops the products that are zero and lists the pairs afresh.
  void reindex() {
    const auto zero = [](const Product& p) { return p[0] == 0 || p[1] == 0 || p[2] == 0; };
    products_.erase(std::remove_if(products_.begin(), products_.end(), zero), products_.end());
    pairs_.clear();
    mergeable_.reset();
    for (auto& counts : counts_) counts.fill(0);
    for (int r = 0; r < rank(); ++r)
      for (int mode = 0; mode < 3; ++mode) link(r, mode, r);
  }

  // How many factors of this mode hash like product r's. Most are alone and need no scan.
  uint16_t& count(int r, int mode) {
    return counts_[mode][(products_[r][mode] * 0x9e3779b97f4a7c15) >> (64 - kHashBits)];
  }

  // Pairs product r with its matches among the first `end` products.
  void link(int r, int mode, int end) {
    if (count(r, mode)++ == 0) return;
    const Product p = products_[r];
    for (int other = 0; other < end; ++other) {
      if (products_[other][mode] != p[mode] || other == r) continue;
      pairs_.push_back({int16_t(mode), int16_t(r), int16_t(other)});
      if (flip_of(pairs_.back()).reduces()) mergeable_ = pairs_.back();
    }
  }

  void unlink(int r, int mode) {
    if (--count(r, mode) == 0) return;
    const auto broken = [&](Pair p) { return (p.mode == mode) & ((p.i == r) | (p.j == r)); };
    size_t kept = 0;
    for (const Pair pair : pairs_) {  // without a branch, which would be unpredictable
      pairs_[kept] = pair;
      kept += !broken(pair);
    }
    pairs_.resize(kept);
    if (mergeable_ && broken(*mergeable_)) mergeable_.reset();
  }

  Products products_;
  std::vector<Pair> pairs_;
  std::optional<Pair> mergeable_;
  std::array<std::array<uint16_t, 1 << kHashBits>, 3> counts_;
};

// A change of basis XY = (XP⁻¹)(PY), where Y is the factor of this mode and X the one before it,
// by the elementary matrix P that adds row `from` to row `to`.
inline void sandwich(Products& products, int mode, int from, int to) {
  for (Product& product : products) {
    Factor &x = product[(mode + 2) % 3], &y = product[mode];
    y ^= ((y >> kSide * from) & kFirstRow) << kSide * to;
    x ^= ((x >> to) & kFirstColumn) << from;
  }
}

}  // namespace flips
