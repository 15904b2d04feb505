cmake_minimum_required(VERSION 3.24)
project(skewexp LANGUAGES NONE)

option(SKEWEXP_WERROR "Treat warnings, and a CUDA build that fails, as errors" OFF)
option(SKEWEXP_CUDA "Build the CUDA library if nvcc is found" ON)
option(SKEWEXP_PORTABLE "Optimize for every x86 processor, and not only for this one" OFF)
set(destination torch_skewexp/_backends/native)

# The package installs without a library that cannot be built here, and later tells the user why.
function(leave_out library reason)
  message(STATUS "No ${library} library: ${reason}")
  file(WRITE ${CMAKE_BINARY_DIR}/missing_${library}.txt "${reason}")
  install(FILES ${CMAKE_BINARY_DIR}/missing_${library}.txt DESTINATION ${destination})
endfunction()

include(cmake/compiler.cmake)
if(no_compiler)
  leave_out(cpu "${no_compiler}")
  leave_out(cuda "${no_compiler}")
  return()
endif()
enable_language(CXX)

# Each library carries this digest, so that a checkout can tell whether it was built from its sources.
# torch_skewexp/_backends/native/library.py computes the same.
file(GLOB sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_SOURCE_DIR} *.h */*.h */*.cpp */*.cu)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 ${CMAKE_SOURCE_DIR}/${source} one)
  list(APPEND digests ${one})
endforeach()
list(SORT digests)
string(SHA256 digest "${digests}")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_SHARED_MODULE_PREFIX lib)
set(CMAKE_CXX_FLAGS_RELEASE "-O2")  # of -O3, only unrolling short loops is worth its time
add_compile_options($<$<AND:$<CONFIG:Release>,$<CXX_COMPILER_ID:GNU>>:-fpeel-loops>)
include_directories(.)
# Fused multiply-adds are wanted. Nothing else of -ffast-math is: the algorithms rely on NaN.
add_compile_options(-Wall -Wextra -fno-math-errno -ffp-contract=fast
                    $<$<BOOL:${SKEWEXP_WERROR}>:-Werror>)
if(WIN32)
  add_compile_definitions(_USE_MATH_DEFINES)
  set(CMAKE_MSVC_RUNTIME_LIBRARY MultiThreaded)
  add_link_options($<$<BOOL:${MINGW}>:-static>)
endif()

include(cmake/cuda.cmake)
include(cmake/instruction_sets.cmake)
add_library(skewexp_entry OBJECT cpu/library.cpp)
target_compile_definitions(skewexp_entry PRIVATE SKEWEXP_DIGEST=${digest} SKEWEXP_BEST=${best})
set(cpu_objects $<TARGET_OBJECTS:skewexp_entry>)
foreach(name IN LISTS instruction_sets)
  add_library(skewexp_${name} OBJECT cpu/real.cpp cpu/complex.cpp)
  target_compile_definitions(skewexp_${name} PRIVATE SKEWEXP_TARGET=${name})
  target_compile_options(skewexp_${name} PRIVATE ${${name}_flags})
  list(APPEND cpu_objects $<TARGET_OBJECTS:skewexp_${name}>)
endforeach()
add_library(skewexp_cpu MODULE ${cpu_objects})
install(TARGETS skewexp_cpu LIBRARY DESTINATION ${destination})

# For tests only. Build these by name.
add_library(skewexp_emulated MODULE EXCLUDE_FROM_ALL cuda/emulation.cpp)
add_executable(exercise_cpu EXCLUDE_FROM_ALL ../tests/native/exercise.cpp ${cpu_objects})
add_executable(exercise_cuda EXCLUDE_FROM_ALL ../tests/native/exercise.cpp cuda/emulation.cpp)
target_compile_definitions(exercise_cuda PRIVATE EMULATED)
foreach(target skewexp_emulated exercise_cpu exercise_cuda)
  target_compile_features(${target} PRIVATE cxx_std_20)
  target_link_libraries(${target} PRIVATE $<$<PLATFORM_ID:Linux>:pthread>)
endforeach()
