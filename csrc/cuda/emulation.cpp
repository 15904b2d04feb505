// The CUDA library's interface on the CPU, for machines with no GPU. The kernel bodies and their
// grids are the real ones. Each thread of a block is a real thread, and a barrier is a barrier.
#include <atomic>
#include <barrier>
#include <thread>
#include <vector>

#define SKEWEXP_TARGET emulated
#include "cuda/kernels.h"

namespace emulated {

std::atomic<int> barriers;

struct Thread {
  int index, block_index;
  Grid grid;
  std::barrier<>& barrier;

  int rank() const { return index; }
  int size() const { return grid.threads; }
  int block() const { return block_index; }
  int blocks() const { return grid.blocks; }
  void sync() const {
    if (index == 0) barriers.fetch_add(1, std::memory_order_relaxed);
    barrier.arrive_and_wait();
  }
};

struct Launch {
  // With so few blocks, even a small batch makes each take several matrices.
  static constexpr Index max_blocks = 2;

  template <class Kernel> int32_t operator()(Kernel kernel, Grid grid, void*) const {
    for (int block = 0; block < grid.blocks; ++block) {
      // Exactly as large as asked for, and NaN throughout, as shared memory may well be.
      std::vector<unsigned char> shared(grid.shared_bytes, 0xff);
      std::barrier<> barrier(grid.threads);
      std::vector<std::jthread> threads;
      for (int rank = 0; rank < grid.threads; ++rank) {
        threads.emplace_back(
            [&, rank] { kernel(Thread{rank, block, grid, barrier}, shared.data()); });
      }
    }
    return SKEWEXP_OK;
  }
};

}  // namespace emulated

SKEWEXP_DEFINE_LIBRARY(emulated::Launch)

// For tests: how many barriers the first thread of each block has passed, in all launches so far.
extern "C" SKEWEXP_API int skewexp_barriers() { return emulated::barriers; }

const char* skewexp_error_text(int32_t) { return "the plan is not valid"; }
