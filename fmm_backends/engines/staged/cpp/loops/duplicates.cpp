#include "duplicates.hpp"

#include <cstring>
#include <numeric>

namespace fmm {
namespace {

// Lines are walked side by side in runs of this many entries, which suits either layout.
constexpr Index kRunEntries = 8;
constexpr Index kRunsBeforeComparing = 32;

using Pair = std::pair<Index, Index>;  // a line, and an earlier one

// Lines whose entries are made of floats with the size of a `Word`.
template <class Word>
class Search {
 public:
  Search(const Lines& lines, Index group)
      : lines_(lines), group_(group), parts_(info(lines.type).parts), hashes_(lines.size()) {}

  // Ever more runs of each line are hashed, for as long as another line has the same hash. Most
  // data is told apart by its two ends. Only a comparison of every entry makes two lines equal.
  void run(Index* first) {
    std::iota(first, first + lines_.size(), 0);
    std::vector<Index> open(first, first + lines_.size());
    const Index most = ceil_div(lines_.along.count, kRunEntries);
    for (Index runs = 2; !open.empty(); runs = std::min(4 * runs, most)) {
      hash(open, std::min(runs, most));
      std::vector<Pair> pairs = collisions(open);
      std::vector<bool> is_open(lines_.size());
      const bool compares = runs >= std::min(kRunsBeforeComparing, most);
      for (const auto& [line, earlier] : pairs) is_open[line] = true, is_open[earlier] = !compares;
      if (compares) {
        keep_equal(pairs);
        for (const auto& [line, earlier] : pairs) first[line] = earlier, is_open[line] = false;
      }
      const auto is_settled = [&](Index line) { return !is_open[line]; };
      open.erase(std::remove_if(open.begin(), open.end(), is_settled), open.end());
    }
  }

 private:
  Word word(Index line, Index i, Index part) const {
    Word bits;
    std::memcpy(&bits, lines_.at(line, i) + part * sizeof bits, sizeof bits);
    return Word(bits << 1) ? bits : 0;
  }

  bool is_contiguous() const { return lines_.along.stride == info(lines_.type).size; }

  // Of `runs` runs that lie evenly from one end to the other.
  void hash(const std::vector<Index>& open, Index runs) {
    const Index length = std::min(kRunEntries, lines_.along.count);
    const Index at_once = is_contiguous() ? runs : 1;
    for (const Index line : open) hashes_[line] = line / group_;
    std::vector<Index> starts(runs);
    for (Index r = 1; r < runs; ++r) starts[r] = (lines_.along.count - length) * r / (runs - 1);
    for (Index from = 0; from < runs; from += at_once) {
      for (const Index line : open) {
        for (Index r = from; r < from + at_once; ++r) {
          hashes_[line] = mixed(hashes_[line]) + hash_of_run(line, starts[r], length);
        }
      }
    }
  }

  std::uint64_t hash_of_run(Index line, Index start, Index length) const {
    std::uint64_t sum = 0;
    for (Index part = 0; part < parts_; ++part) {
      for (Index i = 0; i < length; ++i) sum = mixed(sum + word(line, start + i, part));
    }
    return sum;
  }

  static std::uint64_t mixed(std::uint64_t x) { return (x ^ x >> 32) * 0x9e3779b97f4a7c15; }

  // Each line that has the hash of an earlier one of its group, with the first such.
  std::vector<Pair> collisions(const std::vector<Index>& open) const {
    int bits = 1;
    while ((std::size_t{1} << bits) < 2 * open.size()) ++bits;
    std::vector<Index> table(std::size_t{1} << bits, -1);
    std::vector<Pair> pairs;
    for (const Index line : open) {
      const auto is_other = [&](Index held) {
        return held >= 0 && (hashes_[held] != hashes_[line] || held / group_ != line / group_);
      };
      std::size_t slot = mixed(hashes_[line]) >> (64 - bits);
      while (is_other(table[slot])) slot = (slot + 1) & (table.size() - 1);
      if (table[slot] < 0) {
        table[slot] = line;
      } else {
        pairs.emplace_back(line, table[slot]);
      }
    }
    return pairs;
  }

  void keep_equal(std::vector<Pair>& pairs) const {
    const Index count = lines_.along.count, step = is_contiguous() ? count : kRunEntries;
    for (Index start = 0; start < count && !pairs.empty(); start += step) {
      const auto differs = [&](const Pair& pair) {
        return !agree(pair.first, pair.second, start, std::min(step, count - start));
      };
      pairs.erase(std::remove_if(pairs.begin(), pairs.end(), differs), pairs.end());
    }
  }

  bool agree(Index x, Index y, Index start, Index length) const {
    if (is_contiguous() &&
        !std::memcmp(lines_.at(x, start), lines_.at(y, start), length * lines_.along.stride)) {
      return true;
    }
    for (Index part = 0; part < parts_; ++part) {
      for (Index i = start; i < start + length; ++i) {
        if (word(x, i, part) != word(y, i, part)) return false;
      }
    }
    return true;
  }

  const Lines& lines_;
  const Index group_, parts_;
  std::vector<std::uint64_t> hashes_;
};

template <Index Bytes>
void copy_entries(char* to, Index to_stride, const char* from, Index from_stride, Index count) {
  for (Index i = 0; i < count; ++i) std::memcpy(to + i * to_stride, from + i * from_stride, Bytes);
}

}  // namespace

void first_equal(const Lines& lines, Index group, Index* first) {
  const Index bytes = info(lines.type).size / info(lines.type).parts;
  if (bytes == 2) return Search<std::uint16_t>(lines, group).run(first);
  if (bytes == 4) return Search<std::uint32_t>(lines, group).run(first);
  return Search<std::uint64_t>(lines, group).run(first);
}

void copy_lines(const Lines& to, const Lines& from, const Index* source, int threads,
                Interrupt interrupt) {
  std::vector<Index> changed;
  for (Index line = 0; line < to.size(); ++line) {
    if (to.starts[line] != from.starts[source[line]]) changed.push_back(line);
  }
  const Index size = info(to.type).size, count = to.along.count;
  const bool is_contiguous = to.along.stride == size && from.along.stride == size;
  const Index step = is_contiguous ? 4096 / size : kRunEntries;
  const auto copy = size == 2   ? copy_entries<2>
                    : size == 4 ? copy_entries<4>
                    : size == 8 ? copy_entries<8>
                                : copy_entries<16>;
  Team team(useful_threads(double(changed.size()) * count * (is_contiguous ? 1 : 4), threads),
            interrupt);
  Queue queue;
  team.run([&](int member) {
    queue.for_each(team, member, ceil_div(count, step), 64, [&](Index unit) {
      const Index start = unit * step, length = std::min(step, count - start);
      for (const Index line : changed) {
        char* const target = to.at(line, start);
        const char* const origin = from.at(source[line], start);
        if (is_contiguous) {
          std::memmove(target, origin, length * size);
        } else {
          copy(target, to.along.stride, origin, from.along.stride, length);
        }
      }
    });
  });
}

}  // namespace fmm
