/* The vector routines for any processor, in 128-bit vectors: SSE2, NEON or plain scalars. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "ops.h"

#define VECTOR_BYTES 16
#define OPS_NAME "portable"
#define OPS_TABLE cbma_ops_portable
#include "table.h"
