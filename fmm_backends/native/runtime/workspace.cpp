#include "workspace.hpp"

#include <sys/mman.h>

#include <atomic>
#include <memory>
#include <new>

namespace fmm {
namespace {

// The first holds any product's workspace on a few threads, and the second the panels alone.
constexpr Index kLargestKept = 72 << 20, kLargestUnwatched = 40 << 20;

}  // namespace

struct Block {
  explicit Block(Index bytes) : size((bytes / kHugePage + 1) * kHugePage) {
    mapping =
        mmap(nullptr, size + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapping == MAP_FAILED) throw std::bad_alloc();
    data = static_cast<char*>(mapping) + -reinterpret_cast<std::uintptr_t>(mapping) % kHugePage;
#ifdef MADV_HUGEPAGE
    madvise(data, size, MADV_HUGEPAGE);
#endif
  }
  ~Block() { munmap(mapping, size + kHugePage); }

  Index size;
  void* mapping;
  char* data;
};

namespace {

std::atomic<Block*> kept{nullptr};  // not behind a lock, which a fork could catch held

}  // namespace

Workspace::Workspace(Index bytes, const Team& team)
    : largest_kept_(team.size() > 1 ? kLargestKept : kLargestUnwatched) {
  std::unique_ptr<Block> block(kept.exchange(nullptr));
  if (block && block->size < bytes) block.reset();
  block_ = block ? block.release() : new Block(bytes);
}

Workspace::~Workspace() { delete (block_->size <= largest_kept_ ? kept.exchange(block_) : block_); }

char* Workspace::data() const { return block_->data; }

void Workspace::release_idle() { delete kept.exchange(nullptr); }

}  // namespace fmm
