# Sets `instruction_sets`, the flags of each, and `best`, the number of the last in skewexp.h.
#
# A plain build is for this processor. Older ones get spare builds, which are slower to run and
# quicker to compile, and newer ones use the best that is there.
include(CheckCXXSymbolExists)

set(best 0)
check_cxx_symbol_exists(__x86_64__ "" x86)
if(x86 AND (SKEWEXP_PORTABLE OR CMAKE_CROSSCOMPILING))
  set(best 2)
elseif(x86)
  file(WRITE ${CMAKE_BINARY_DIR}/processor.cpp
       "#include \"cpu/processor.h\"\nint main() { return best_of_processor(); }")
  try_run(answer compiled ${CMAKE_BINARY_DIR}/processor ${CMAKE_BINARY_DIR}/processor.cpp
          CMAKE_FLAGS -DINCLUDE_DIRECTORIES=${CMAKE_SOURCE_DIR})
  if(compiled AND answer MATCHES "^[01]$")
    set(best ${answer})
  else()
    set(best 2)
  endif()
  set(low_opt_flags -DSKEWEXP_LOW_OPT $<$<CONFIG:Release>:-O1>)
endif()

set(avx2_flags -mavx2 -mfma -mtune=skylake)
set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mtune=skylake-avx512
                 -mprefer-vector-width=512)
set(names baseline avx2 avx512)
foreach(number RANGE ${best})
  list(GET names ${number} name)
  list(PREPEND instruction_sets ${name})  # the slowest to compile goes first
  if(number LESS best)
    list(APPEND ${name}_flags ${low_opt_flags})
  endif()
endforeach()

if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")  # which does not align its stack for packs
  add_compile_options(-Wa,-muse-unaligned-vector-move)
endif()
