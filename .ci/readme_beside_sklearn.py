"""Runs each example of the README on two threads, between two uses of scikit-learn's own OpenMP."""

import re
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info

import cbma
from cbma._runtime.resources import resolve_threads

assert not any(map(shutil.which, ("cc", "gcc", "g++", "clang")))
warnings.simplefilter("error", cbma.CBMAWarning)
points = np.random.default_rng(0).normal(size=(5000, 4))
before = KMeans(3, random_state=0).fit_predict(points)
examples = re.findall(r"```python\n(.*?)```", Path(sys.argv[1]).read_text(), re.DOTALL)
assert examples
for example in examples:
    exec(example, {"__name__": "__main__"})
assert np.array_equal(KMeans(3, random_state=0).fit_predict(points), before)

runtimes = [pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "openmp"]
print("OpenMP runtimes:", *runtimes)
assert any("cbma.libs" in path for path in runtimes)
assert any("scikit_learn.libs" in path for path in runtimes)
assert resolve_threads(None) == 2
