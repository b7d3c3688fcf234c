import numpy as np

PADDING: int
TILE_MODELS: int
MODEL_RECORD: np.dtype
TRANSFORM_RECORD: np.dtype
