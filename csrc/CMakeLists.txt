cmake_minimum_required(VERSION 3.24)
project(skewexp LANGUAGES CXX)

option(SKEWEXP_WERROR "Treat warnings, and a CUDA build that fails, as errors" OFF)
option(SKEWEXP_CUDA "Build the CUDA library if nvcc is found" ON)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_SHARED_MODULE_SUFFIX .so)
set(CMAKE_CXX_FLAGS_RELEASE "-O2")  # of -O3, only unrolling short loops is worth its time
add_compile_options($<$<AND:$<CONFIG:Release>,$<CXX_COMPILER_ID:GNU>>:-fpeel-loops>)
include_directories(.)
# Fused multiply-adds are wanted. Nothing else of -ffast-math is: the algorithms rely on NaN.
add_compile_options(-Wall -Wextra -fno-math-errno -ffp-contract=fast
                    $<$<BOOL:${SKEWEXP_WERROR}>:-Werror>)

add_library(skewexp_door OBJECT cpu/library.cpp)
set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  list(APPEND instruction_sets avx2 avx512)
  set(avx2_flags -mavx2 -mfma -mtune=skylake)
  set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mtune=skylake-avx512
                   -mprefer-vector-width=512)
  target_compile_definitions(skewexp_door PRIVATE SKEWEXP_X86)
endif()
set(cpu_objects $<TARGET_OBJECTS:skewexp_door>)
foreach(name IN LISTS instruction_sets)
  add_library(skewexp_${name} OBJECT cpu/target.cpp)
  target_compile_definitions(skewexp_${name} PRIVATE SKEWEXP_TARGET=${name})
  target_compile_options(skewexp_${name} PRIVATE ${${name}_flags})
  list(APPEND cpu_objects $<TARGET_OBJECTS:skewexp_${name}>)
endforeach()

add_library(skewexp_cpu MODULE ${cpu_objects})
install(TARGETS skewexp_cpu LIBRARY DESTINATION torch_skewexp/_backends/native)

# nvcc is run as a plain command, not enabled as a language, so that its failure need not be ours.
find_program(NVCC nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH /usr/local/cuda PATH_SUFFIXES bin)
if(SKEWEXP_CUDA AND NVCC)
  set(cuda_library ${CMAKE_CURRENT_BINARY_DIR}/libskewexp_cuda.so)
  file(GLOB cuda_sources skewexp.h core/*.h cuda/*.h cuda/*.cu)
  if(SKEWEXP_WERROR)
    set(cuda_ending -Werror all-warnings -Xcompiler -Wall,-Wextra,-Werror --resource-usage)
  else()
    set(cuda_ending || ${CMAKE_COMMAND} -E echo "nvcc failed: going on without CUDA kernels")
  endif()
  add_custom_command(
    OUTPUT ${cuda_library}
    COMMAND ${NVCC} -std=c++17 -O3 -arch=all-major --threads 0 -shared -cudart static
            -Xcompiler -fPIC,-fvisibility=hidden -Xlinker --exclude-libs,ALL
            -I ${CMAKE_CURRENT_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR}/cuda/launch.cu
            -o ${cuda_library} ${cuda_ending}
    DEPENDS ${cuda_sources})
  add_custom_target(skewexp_cuda ALL DEPENDS ${cuda_library})
  install(FILES ${cuda_library} DESTINATION torch_skewexp/_backends/native OPTIONAL)
endif()

# For tests only. Build these by name.
add_library(skewexp_emulated MODULE EXCLUDE_FROM_ALL cuda/emulation.cpp)
add_executable(exercise_cpu EXCLUDE_FROM_ALL ../tests/native/exercise.cpp ${cpu_objects})
add_executable(exercise_cuda EXCLUDE_FROM_ALL ../tests/native/exercise.cpp cuda/emulation.cpp)
target_compile_definitions(exercise_cuda PRIVATE EMULATED)
find_package(Threads)
foreach(target skewexp_emulated exercise_cpu exercise_cuda)
  target_compile_features(${target} PRIVATE cxx_std_20)
  target_link_libraries(${target} PRIVATE ${CMAKE_THREAD_LIBS_INIT})
endforeach()
