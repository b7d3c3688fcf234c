"""Says what to do where Python finds cbma's source without its compiled kernels."""

import importlib.util
from pathlib import Path

if importlib.util.find_spec("cbma._native.simd") is None:
    raise ImportError(
        f"Python found cbma's source in {Path(__file__).parent}, where its kernels are not "
        "compiled. That happens when Python starts in a clone, which hides the installed cbma. "
        "Start Python in another folder, or compile in place with: pip install -e ."
    )
