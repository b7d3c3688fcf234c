import numpy as np

MODEL_RECORD: np.dtype
LINEAR_RECORD: np.dtype
RESPONSE_RECORD: np.dtype
FLOOR_RECORD: np.dtype
PADDING: int
TILE_MODELS: int
TAIL_COEFFICIENTS: int
LOG_RULED_OUT: int
SIDES: dict[str, int]
KINDS: dict[str, int]
PLANES: dict[str, int]
FLOAT_TAIL_COEFFICIENTS: int
ITEM_RECORD: np.dtype
NODE_PLANE_COUNT: int
PEAK_PLANE: int
