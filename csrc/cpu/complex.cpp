// The jobs on complex matrices. Built once for each instruction set.
#include "cpu/jobs.h"

namespace SKEWEXP_TARGET {

int32_t run_complex(const skewexp_plan& plan, const Request& request) {
  return plan.bytes == 4 ? run_as(plan, request, by_job<Complex<float>>)
                         : run_as(plan, request, by_job<Complex<double>>);
}

}  // namespace SKEWEXP_TARGET
