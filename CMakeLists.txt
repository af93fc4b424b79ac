cmake_minimum_required(VERSION 3.20)
project(fmm_backends LANGUAGES CXX)

option(FMM_WERROR "Treat warnings as errors" OFF)
set(FMM_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

# The warnings and sanitizers that all of our own C++ is built with.
function(fmm_checked target)
  target_compile_options(${target} PRIVATE -Wall -Wextra $<$<BOOL:${FMM_WERROR}>:-Werror>)
  if(FMM_SANITIZE)
    # Tracking scopes would move every vector of the kernels to memory, and make the tests crawl.
    target_compile_options(${target} PRIVATE -O1 -g1 -fsanitize=${FMM_SANITIZE}
                           -fno-sanitize-recover=all -fno-sanitize-address-use-after-scope)
    target_link_options(${target} PRIVATE -fsanitize=${FMM_SANITIZE})
  endif()
endfunction()

# An extension module, installed in the package folder whose CMakeLists.txt declares it.
# On a free-threaded Python it leaves the GIL off, so it must guard whatever threads share.
function(fmm_module name)
  nanobind_add_module(${name} FREE_THREADED NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN fmm_backends
                      ${ARGN})
  fmm_checked(${name})
  file(RELATIVE_PATH folder "${PROJECT_SOURCE_DIR}" "${CMAKE_CURRENT_SOURCE_DIR}")
  install(TARGETS ${name} LIBRARY DESTINATION "${folder}" COMPONENT ${name})
endfunction()

add_subdirectory(fmm_backends/engines/staged/cpp)
add_subdirectory(fmm_backends/adapters/numpy)
add_subdirectory(fmm_backends/adapters/jax)
add_subdirectory(fmm_backends/discovery)
