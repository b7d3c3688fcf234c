/* The vector routines for AVX2 with FMA. Called only after a run-time check of the processor. */
#include "ops.h"

#if CBMA_X86
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define VECTOR_BYTES 32
#define OPS_NAME "avx2"
#define OPS_TABLE cbma_ops_avx2
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
