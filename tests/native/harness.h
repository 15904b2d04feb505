// What the native tests share: a host with two threads, and the count of results.
#pragma once

#include <cstdio>
#include <thread>

#include "skewexp.h"

inline int passed = 0, failed = 0;

inline int32_t two_threads(int64_t begin, int64_t end, int64_t, skewexp_body body, void* context) {
  const int64_t middle = (begin + end + 1) / 2;
  const std::jthread other(body, middle, end, context);
  body(begin, middle, context);
  return 0;
}

inline void report(bool good, const char* what, const skewexp_plan& plan, int status,
                   double error) {
  ++(good ? passed : failed);
  if (good) return;
  std::printf("%s: n %d, %d bytes, method %d, instruction set %d: status %d, error %g\n", what,
              plan.n, plan.bytes, plan.method, plan.instruction_set, status, error);
}
