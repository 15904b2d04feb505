// What the build for each instruction set offers to library.cpp.
#pragma once

#include "skewexp.h"

// The arguments of any function of skewexp.h. Y is its main result, and X the matrix that a linear
// map is applied to.
struct Request {
  // Complex matrices have the jobs up to `walk`.
  enum Job {
    exp,
    log,
    log_near,
    walk,
    to_skew,
    to_skew_adjoint,
    product,
    weight,
    rotate,
    exp_at_times,
    thin_weight,
    descend,
    polar,
    completion
  } job;
  int32_t step;  // This is SKEWEXP_MAP for a linear map or a backward pass.
  const void *A, *X;
  void *factors, *Y;
  int32_t option = 0;  // This is the map, or the layout.
  int32_t check = 0;   // This says whether the status is to report an alarm.
  const skewexp_operands* operands = nullptr;
  const void* base = nullptr;
  struct Rows {
    const skewexp_rows* shape;
    const void* X;
    void* gradient;
    bool has_result;
  } rows = {};
  struct Times {
    const void* t;
    void* dt;
    int64_t count, parts;
  } times = {};
  void* per_matrix = nullptr;  // This receives one real number for each matrix.
  struct Paths {
    const void* noise;
    uint8_t* far;
    int64_t count;
    bool keeps_turns;
  } paths = {};
  struct Thin {
    const void *reflectors, *signs;
    int64_t rows;
    bool by_columns;
  } thin = {};
  const skewexp_descent* descent = nullptr;
  struct Tall {
    int64_t rows;
    bool proper;
  } tall = {};
  const skewexp_completion* turning = nullptr;
};

using Entry = int32_t(const skewexp_plan& plan, const Request& request);

namespace baseline {
Entry run_real, run_complex;
}
namespace avx2 {
Entry run_real, run_complex;
}
namespace avx512 {
Entry run_real, run_complex;
}
