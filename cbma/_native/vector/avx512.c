/* The vector routines for AVX-512. Called only after a run-time check of the processor. */
#include "ops.h"

#if CBMA_X86
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx2,fma")
#endif

#define VECTOR_BYTES 64
#define OPS_NAME "avx512"
#define OPS_TABLE cbma_ops_avx512
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
