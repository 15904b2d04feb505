// The CUDA library's interface on the CPU, for machines with no GPU. The kernel bodies and their
// grids are the real ones. Each thread of a block is a real thread, and a barrier is a barrier.
#include <barrier>
#include <thread>
#include <vector>

#define SKEWEXP_TARGET emulated
#include "cuda/kernels.h"

namespace emulated {

struct Thread {
  int index, block_index;
  Grid grid;
  std::barrier<>& barrier;

  int rank() const { return index; }
  int size() const { return grid.threads; }
  int block() const { return block_index; }
  int blocks() const { return grid.blocks; }
  void sync() const { barrier.arrive_and_wait(); }
};

struct Launch {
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

constexpr Index max_blocks = 2;  // so that small batches already make the blocks stride

}  // namespace emulated

int32_t skewexp_exp(const skewexp_plan* plan, const void* A, void* Q, void* factors, int32_t) {
  return emulated::run(*plan, A, factors, nullptr, Q, 0, emulated::max_blocks, emulated::Launch{});
}

int32_t skewexp_map(const skewexp_plan* plan, const void* A, const void* factors, const void* X,
                    void* Y, int32_t map) {
  return emulated::run(*plan, A, factors, X, Y, map, emulated::max_blocks, emulated::Launch{});
}

const char* skewexp_error_text(int32_t) { return "the plan is not valid"; }
