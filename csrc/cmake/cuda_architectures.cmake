# Sets `architectures`, as flags of nvcc, by the rules of PyTorch's extensions. They are those of
# TORCH_CUDA_ARCH_LIST, or else those of the GPUs present, or else the common ones. If that leaves
# none, `no_architectures` says why. Nothing here may stop the build, since that would cost the user
# the CPU library too. `cmake -DNVCC=nvcc -P` on this file prints the result.
cmake_minimum_required(VERSION 3.24)

execute_process(COMMAND ${NVCC} --list-gpu-code OUTPUT_VARIABLE known ERROR_QUIET)
string(REGEX MATCHALL "[0-9]+" known "${known}")
list(SORT known COMPARE NATURAL)

# The newest architecture that nvcc knows, and that is no newer than `number`. Code for it runs on a
# GPU of the same major version, and its PTX on any later one.
function(nearest_known number result)
  set(${result} "" PARENT_SCOPE)
  foreach(candidate IN LISTS known)
    if(candidate LESS_EQUAL number)
      set(${result} ${candidate} PARENT_SCOPE)
    endif()
  endforeach()
endfunction()

set(wanted "$ENV{TORCH_CUDA_ARCH_LIST}")
if(NOT wanted OR wanted STREQUAL "native")
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
                  RESULT_VARIABLE failed OUTPUT_VARIABLE present ERROR_QUIET)
  string(REGEX MATCHALL "[0-9]+\\.[0-9]" wanted "${present}")
  # A driver that is older than the toolkit cannot compile its PTX. So where no GPU is to be seen,
  # as on a cluster's login node, PTX alone will not do.
  if(failed OR NOT wanted)
    set(wanted 7.5 8.0 9.0 10.0 12.0)
  endif()
  list(SORT wanted COMPARE NATURAL)
  string(APPEND wanted +PTX)
endif()

# A name that contains another comes before it.
foreach(pair Kepler+Tesla=3.7 Kepler=3.5+PTX Maxwell+Tegra=5.3 "Maxwell=5.0 5.2+PTX"
             "Pascal=6.0 6.1+PTX" Volta+Tegra=7.2 Volta=7.0+PTX Turing=7.5+PTX Ampere+Tegra=8.7
             "Ampere=8.0 8.6+PTX" Ada=8.9+PTX Hopper=9.0+PTX Blackwell+Tegra=11.0
             "Blackwell=10.0 10.3 12.0 12.1+PTX" Rubin=10.7+PTX)
  string(REPLACE "=" ";" pair "${pair}")
  list(GET pair 0 name)
  list(GET pair 1 numbers)
  string(REPLACE "${name}" "${numbers}" wanted "${wanted}")
endforeach()

set(architectures "")
string(REGEX MATCHALL "[^;, \r\n]+" wanted "${wanted}")
foreach(item IN LISTS wanted)
  if(item STREQUAL "All")
    list(APPEND architectures -arch=all-major)
    continue()
  elseif(NOT item MATCHES "^([0-9]+)\\.([0-9])([a-z]?)((\\+PTX)*)$")
    set(no_architectures "TORCH_CUDA_ARCH_LIST held '${item}': write it as in 8.0 or 9.0+PTX")
    break()
  endif()
  set(asked ${CMAKE_MATCH_1}${CMAKE_MATCH_2})
  set(variant "${CMAKE_MATCH_3}")
  set(with_ptx "${CMAKE_MATCH_4}")
  nearest_known(${asked} number)
  if(NOT number)
    message(STATUS "This nvcc is too new for sm_${asked}")
    continue()
  elseif(number EQUAL asked)
    string(APPEND number "${variant}")
  else()
    set(with_ptx TRUE)
  endif()
  list(APPEND architectures -gencode=arch=compute_${number},code=sm_${number})
  if(with_ptx)
    list(APPEND architectures -gencode=arch=compute_${number},code=compute_${number})
  endif()
endforeach()
list(REMOVE_DUPLICATES architectures)

if(NOT no_architectures AND NOT architectures)
  list(JOIN wanted " " wanted)
  set(no_architectures "its nvcc builds for none of the architectures ${wanted}")
endif()
if(no_architectures)
  message(STATUS "No CUDA architectures: ${no_architectures}")
else()
  message(STATUS "CUDA architectures: ${architectures}")
endif()
