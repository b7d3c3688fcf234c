"""Hands Python the kernel's own layouts, so that each is defined once."""

import numpy as np

from cbma._native.simd cimport Node

cdef ModelRecord[1] a_model
cdef LinearRecord[1] a_linear_model
cdef ResponseRecord[1] a_transform
cdef FloorRecord[1] a_floor
cdef Node[1] a_node
cdef Node[:] nodes = a_node
cdef ModelRecord[:] models = a_model
cdef LinearRecord[:] linear_models = a_linear_model
cdef ResponseRecord[:] transforms = a_transform
cdef FloorRecord[:] floors = a_floor

MODEL_RECORD, LINEAR_RECORD = np.asarray(models).dtype, np.asarray(linear_models).dtype
RESPONSE_RECORD, FLOOR_RECORD = np.asarray(transforms).dtype, np.asarray(floors).dtype
PADDING, TILE_MODELS, TAIL_COEFFICIENTS = LINEAR_PAD, TILE, TAIL_TERMS
LOG_RULED_OUT = RULED_OUT
SIDES = {"both": BOTH_SIDES, "upper": UPPER_SIDE, "lower": LOWER_SIDE}
KINDS = {"ordinary": ORDINARY_ROW, "zero": ZERO_ROW, "isolated": ISOLATED_ROW, "mixed": MIXED_ROWS}
PLANES = {
    "residual": RESIDUAL, "complement": COMPLEMENT, "whitening": WHITENING, "amplitude": AMPLITUDE
}
FLOAT_TAIL_COEFFICIENTS = FLOAT_TAIL_TERMS
NODE_RECORD, NODE_PLANE_COUNT, PEAK_PLANE = np.asarray(nodes).dtype, NODE_PLANES, PEAK_HIGH
