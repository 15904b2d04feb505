// The CUDA library's interface on the CPU, for machines with no GPU. The kernel bodies and their
// grids are the real ones. Each thread of a block is a real thread, and a barrier is a barrier.
#include <atomic>
#include <barrier>
#include <thread>
#include <vector>

#define SKEWEXP_TARGET emulated
#define SKEWEXP_GPU_CODE
#include "cuda/banks.h"
#include "cuda/kernels.h"

namespace emulated {

std::atomic<int> barriers;
thread_local BankCounts* bank_counts = nullptr;  // This is null unless a test is counting.

struct Thread {
  int index, block_index;
  Grid grid;
  std::barrier<>& barrier;
  const unsigned char* shared;
  AccessLog* log;  // This is null unless a test is counting.

  int rank() const { return index; }
  int size() const { return grid.threads; }
  int block() const { return block_index; }
  int blocks() const { return grid.blocks; }
  void sync() const {
    if (index == 0) barriers.fetch_add(1, std::memory_order_relaxed);
    if (log) log->pass_barrier();
    barrier.arrive_and_wait();
  }
  void note(Access access, const void* address, int bytes) const {
    if (log) log->add(access, int(static_cast<const unsigned char*>(address) - shared), bytes);
  }
};

struct Launch {
  // With so few blocks, even a small batch takes more than one grid of them.
  static constexpr Index max_blocks = 2;

  template <class Kernel> int32_t operator()(Kernel kernel, Grid grid, void*) const {
    for (int block = 0; block < grid.blocks; ++block) {
      // Exactly as large as asked for, and NaN throughout, as shared memory may well be.
      std::vector<unsigned char> shared(grid.shared_bytes, 0xff);
      std::barrier<> barrier(grid.threads);
      std::vector<AccessLog> logs(bank_counts ? grid.threads : 0);
      std::vector<std::jthread> threads;
      for (int rank = 0; rank < grid.threads; ++rank) {
        AccessLog* const log = bank_counts ? &logs[rank] : nullptr;
        threads.emplace_back([&, rank, log] {
          kernel(Thread{rank, block, grid, barrier, shared.data(), log}, shared.data());
        });
      }
      threads.clear();
      if (bank_counts) count_bank_conflicts(logs, *bank_counts);
    }
    return SKEWEXP_OK;
  }
};

}  // namespace emulated

SKEWEXP_DEFINE_LIBRARY(emulated::Launch)

// For tests: how many barriers the first thread of each block has passed, in all launches so far.
extern "C" SKEWEXP_API int skewexp_barriers() { return emulated::barriers; }

// For tests: this thread's launches add to these counts, until it passes null.
extern "C" SKEWEXP_API void skewexp_count_banks(emulated::BankCounts* counts) {
  emulated::bank_counts = counts;
}

const char* skewexp_error_text(int32_t) { return "the plan is not valid"; }
