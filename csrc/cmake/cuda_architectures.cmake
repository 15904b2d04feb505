# Sets `architectures`, as flags of nvcc: those of TORCH_CUDA_ARCH_LIST, else those of the GPUs
# present, else one whose PTX every later GPU can compile. `cmake -P` on this file prints them.
set(wanted "$ENV{TORCH_CUDA_ARCH_LIST}")
if(NOT wanted)
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
                  RESULT_VARIABLE failed OUTPUT_VARIABLE wanted ERROR_QUIET)
  if(failed OR NOT wanted MATCHES "^[0-9]")
    set(wanted 7.5+PTX)
  endif()
endif()

# PyTorch takes the names of generations too.
foreach(pair "Maxwell=5.0 5.2" "Pascal=6.0 6.1" Volta=7.0 Turing=7.5 "Ampere=8.0 8.6" Ada=8.9
             Hopper=9.0 "Blackwell=10.0 12.0")
  string(REPLACE "=" ";" pair "${pair}")
  list(GET pair 0 name)
  list(GET pair 1 numbers)
  string(REGEX REPLACE "${name}(\\+PTX)?" "${numbers}+PTX" wanted "${wanted}")
endforeach()

string(REGEX MATCHALL "[^;, \r\n]+" wanted "${wanted}")
foreach(item IN LISTS wanted)
  if(item STREQUAL "All")
    list(APPEND architectures -arch=all-major)
  elseif(item MATCHES "^([0-9]+)\\.([0-9][a-z]?)(\\+PTX)?$")
    set(number ${CMAKE_MATCH_1}${CMAKE_MATCH_2})
    list(APPEND architectures -gencode=arch=compute_${number},code=sm_${number})
    if(CMAKE_MATCH_3)
      list(APPEND architectures -gencode=arch=compute_${number},code=compute_${number})
    endif()
  else()
    message(FATAL_ERROR "TORCH_CUDA_ARCH_LIST holds '${item}': write it as in \"8.0;9.0+PTX\"")
  endif()
endforeach()
list(REMOVE_DUPLICATES architectures)
message(STATUS "CUDA architectures: ${architectures}")
