cmake_minimum_required(VERSION 3.18)
project(pianomlr LANGUAGES CXX)

option(PIANOMLR_WERROR "Treat compiler warnings as errors" OFF)
option(PIANOMLR_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
set(PIANOMLR_ISAS "baseline,avx2,avx512" CACHE STRING
    "The instruction sets to build on x86-64, or native for the widest that this machine runs")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "The kernels use the vector extensions of GCC and Clang. "
                      "Build with clang-cl: set CMAKE_ARGS=-TClangCL.")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# add_native(NAME FOLDER SOURCES ... [FLAGS ...]) builds the module pianomlr.FOLDER.NAME.
function(add_native name folder)
  cmake_parse_arguments(ARG "" "" "SOURCES;FLAGS" ${ARGN})
  if(PIANOMLR_SANITIZE)
    set(symbols NOSTRIP)
  endif()
  nanobind_add_module(${name} NOMINSIZE NB_SUPPRESS_WARNINGS ${symbols} ${ARG_SOURCES})
  set(flags -O2 -ftree-vectorize -Wall -Wextra -Wno-psabi -ffp-contract=fast -fno-math-errno
            ${ARG_FLAGS})
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    list(APPEND flags -fvect-cost-model=dynamic)
  endif()
  if(PIANOMLR_WERROR)
    list(APPEND flags -Werror)
  endif()
  if(PIANOMLR_SANITIZE)
    list(APPEND flags -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  if(MSVC)
    list(TRANSFORM flags PREPEND "/clang:")
    # Allow the name getpid, and mutexes that work with an older msvcp140.dll already loaded.
    target_compile_definitions(${name} PRIVATE _CRT_NONSTDC_NO_WARNINGS
                                               _DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR)
  endif()
  target_compile_options(${name} PRIVATE ${flags})
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_include_directories(${name} PRIVATE cpp)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION pianomlr/${folder})
endfunction()

# The same kernels once per instruction set; `_cpu` says at import which of them can run.
set(KERNELS bindings/rows bindings/model curvature/hessian bindings/columns bindings/sweep
            bindings/vectors bindings/module)
list(TRANSFORM KERNELS REPLACE ".+" "cpp/\\0.cpp")
set(FLAGS_baseline "")
set(FLAGS_avx2 -mavx2 -mfma)
set(FLAGS_avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)

# The widest instruction set whose every feature the compiler finds on this machine.
function(native_isa result)
  file(TOUCH ${CMAKE_BINARY_DIR}/empty.cpp)
  execute_process(COMMAND ${CMAKE_CXX_COMPILER} -march=native -dM -E ${CMAKE_BINARY_DIR}/empty.cpp
                  OUTPUT_VARIABLE macros ERROR_QUIET)
  set(${result} baseline PARENT_SCOPE)
  foreach(isa avx2 avx512)
    foreach(flag IN LISTS FLAGS_${isa})
      string(TOUPPER ${flag} flag)
      if(flag MATCHES "^-M([A-Z0-9]+)$")
        if(NOT macros MATCHES "__${CMAKE_MATCH_1}__")
          return()
        endif()
      endif()
    endforeach()
    set(${result} ${isa} PARENT_SCOPE)
  endforeach()
endfunction()

set(processor ${CMAKE_SYSTEM_PROCESSOR})
if(CMAKE_OSX_ARCHITECTURES)
  set(processor "${CMAKE_OSX_ARCHITECTURES}")
endif()
if(NOT processor MATCHES "^(x86_64|amd64|AMD64)$")
  set(isas baseline)
elseif(PIANOMLR_ISAS STREQUAL "native")
  native_isa(isas)
else()
  string(REPLACE "," ";" isas "${PIANOMLR_ISAS}")
endif()
foreach(isa IN LISTS isas)
  if(NOT DEFINED FLAGS_${isa})
    message(FATAL_ERROR "PIANOMLR_ISAS names '${isa}'; give native, or some of baseline, avx2 and avx512.")
  endif()
  add_native(_${isa} _runtime/kernels SOURCES ${KERNELS} FLAGS ${FLAGS_${isa}})
endforeach()

add_native(_cpu _runtime/kernels SOURCES cpp/core/cpu.cpp)
add_native(_delimited _readers SOURCES cpp/io/delimited.cpp)
add_native(_svmlight _readers SOURCES cpp/io/svmlight.cpp)

# nanobind's own sources compile in half the time as one unit.
if(TARGET nanobind-static)
  set_target_properties(nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endif()
