# The CUDA library. nvcc is run as a plain command, not enabled as a language, since it often refuses
# the host's compiler, and that must not cost the user the CPU library.
find_program(NVCC nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH /usr/local/cuda PATH_SUFFIXES bin)
if(NOT SKEWEXP_CUDA OR NOT NVCC)
  leave_out(cuda "nvcc was not found, or not asked for, when it was installed")
  return()
endif()

include(${CMAKE_CURRENT_LIST_DIR}/cuda_architectures.cmake)
if(no_architectures AND SKEWEXP_WERROR)
  message(FATAL_ERROR "${no_architectures}")
elseif(no_architectures)
  leave_out(cuda "${no_architectures}")
  return()
endif()
set(cuda_library ${CMAKE_BINARY_DIR}/libskewexp_cuda${CMAKE_SHARED_MODULE_SUFFIX})
set(command ${NVCC} -std=c++17 -O3 ${architectures} --threads 0 -shared -cudart static
            -DSKEWEXP_DIGEST=${digest} -I ${CMAKE_SOURCE_DIR} ${CMAKE_SOURCE_DIR}/cuda/launch.cu
            -o ${cuda_library})
if(WIN32)
  list(APPEND command -D_USE_MATH_DEFINES)
else()
  list(APPEND command -Xcompiler -fPIC,-fvisibility=hidden -Xlinker --exclude-libs,ALL)
endif()
if(SKEWEXP_WERROR)
  list(APPEND command -Werror all-warnings -Xcompiler -Wall,-Wextra,-Werror)
endif()

set(note ${CMAKE_BINARY_DIR}/missing_cuda.txt)
file(CONFIGURE OUTPUT nvcc.cmake @ONLY CONTENT [=[
cmake_minimum_required(VERSION 3.24)
set(command "@command@")
file(REMOVE "@note@" "@cuda_library@")
execute_process(COMMAND ${command} RESULT_VARIABLE failed OUTPUT_VARIABLE log ERROR_VARIABLE log)
if(failed AND @SKEWEXP_WERROR@)
  message(FATAL_ERROR "${log}")
elseif(failed)
  message(WARNING "No CUDA library: ${log}")
  # Pages of warnings may come before the first error.
  string(REGEX MATCHALL "[^\n]*([Ee]rror|fatal)[^\n]*\n?" errors "${log}")
  if(errors)
    string(REPLACE "\n;" "\n" log "${errors}")
  endif()
  string(SUBSTRING "${log}" 0 1000 log)
  file(WRITE "@note@" "nvcc failed when it was installed: ${log}")
endif()
]=])
add_custom_command(OUTPUT ${cuda_library} COMMAND ${CMAKE_COMMAND} -P nvcc.cmake
                   DEPENDS ${CMAKE_BINARY_DIR}/nvcc.cmake)  # which holds the digest
add_custom_target(skewexp_cuda ALL DEPENDS ${cuda_library})

# Ninja would start this longest job last. It runs more jobs than there are cores, so keep it a place.
cmake_host_system_information(RESULT cores QUERY NUMBER_OF_LOGICAL_CORES)
set_property(GLOBAL APPEND PROPERTY JOB_POOLS cpu_library=${cores})
set(CMAKE_JOB_POOL_COMPILE cpu_library)
install(FILES ${cuda_library} ${note} DESTINATION ${destination} OPTIONAL)
