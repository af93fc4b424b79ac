find_package(Threads REQUIRED)

fmm_module(_fmm_engine module.cpp loops/blocks.cpp loops/duplicates.cpp loops/job.cpp
           loops/samples.cpp loops/scan.cpp loops/schedule.cpp loops/segments.cpp loops/symmetry.cpp
           runtime/cpu.cpp runtime/openmp.cpp runtime/pool.cpp runtime/spinning.cpp
           runtime/workspace.cpp)
target_link_libraries(_fmm_engine PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

# The one kernel source, compiled for an instruction set; runtime/cpu.cpp picks among them.
function(fmm_kernels name)
  add_library(kernels_${name} OBJECT kernels/kernels.cpp)
  target_compile_definitions(kernels_${name} PRIVATE FMM_KERNELS=kernels_${name})
  # No vector crosses the boundary of that file, so how the ABI would pass one does not matter.
  target_compile_options(kernels_${name} PRIVATE -ffp-contract=fast -Wno-psabi ${ARGN})
  # GCC's last scheduling pass would gather the micro-kernel's prefetches into bursts.
  target_compile_options(kernels_${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-schedule-insns2>)
  fmm_checked(kernels_${name})
  target_link_libraries(_fmm_engine PRIVATE kernels_${name})
endfunction()

fmm_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  fmm_kernels(avx2 -mavx2 -mfma)
  fmm_kernels(avx512 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mprefer-vector-width=512)
endif()
