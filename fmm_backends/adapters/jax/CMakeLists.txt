# XLA's FFI is header-only, and a handler runs on any jaxlib as new as its headers or newer.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib_folder OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)

if(EXISTS "${jaxlib_folder}/include/xla/ffi/api/ffi.h")
  fmm_module(_ffi ffi.cpp)
  target_include_directories(_ffi SYSTEM PRIVATE "${jaxlib_folder}/include")
else()
  message(WARNING "jaxlib's headers were not found, so JAX will have only the portable engine")
endif()
