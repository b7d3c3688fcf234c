"""The dense computation of the default score, tuned: what cbma's speed is quoted against.

Each baseline precomputes the training likelihoods, skips the max-shift and the NaN checks that a
library would need, and takes a block size, of which the benchmarks use the fastest.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
BLAS = ThreadpoolController()
# Weights below this are irrelevant, and their squares would be slow subnormal numbers.
FLOOR = -40.0


def fastest(candidates):
    """The quickest of some functions, by a second run of each, so that compiling is left out."""
    times = []
    for run in candidates:
        run()
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return candidates[int(np.argmin(times))]


def numpy_ranks(train, probs, new, block, dtype=np.float32):
    """Each core takes blocks of columns through exp and BLAS, so neither is left serial."""
    weighted = [(p / len(a) * np.exp(-a)).astype(dtype) for p, a in zip(probs, train, strict=True)]
    flat = [array.reshape(len(array), -1) for array in new]

    def rank_block(start):
        scores = 0
        for reciprocals, loglik in zip(weighted, flat, strict=True):
            w = np.maximum(loglik[:, start : start + block], FLOOR, dtype=dtype)
            np.exp(w, out=w)
            scores = scores + w.T @ reciprocals
        return 1 + (scores >= 1).sum(axis=1)

    def run():
        with BLAS.limit(limits=1), ThreadPoolExecutor(CORES) as pool:
            blocks = list(pool.map(rank_block, range(0, flat[0].shape[1], block)))
        return np.concatenate(blocks).reshape(new[0].shape[1:])

    return run


def _jax_ranks(logliks, weighted):
    """For each model's (columns, T) log-likelihoods."""
    scores = sum(jnp.exp(loglik) @ own for loglik, own in zip(logliks, weighted, strict=True))
    return 1 + jnp.sum(scores >= 1, axis=1)


def _jax_training(train, probs):
    weighted = [p / len(a) * np.exp(-a) for p, a in zip(probs, train, strict=True)]
    return [jnp.asarray(a, jnp.float32) for a in weighted]


def _row_blocks(array, block):
    """Float32 blocks of rows, already on the device: the conversion is not timed."""
    return [
        jnp.asarray(array[:, s : s + block], jnp.float32) for s in range(0, array.shape[1], block)
    ]


def jax_ranks(train, probs, new, block):
    @jax.jit
    def compiled(logliks, weighted):
        return _jax_ranks([a.reshape(len(a), -1).T for a in logliks], weighted)

    training = _jax_training(train, probs)
    blocks = list(zip(*(_row_blocks(array, block) for array in new), strict=True))
    return lambda: np.concatenate([compiled(b, training) for b in blocks]).reshape(new[0].shape[1:])


def jax_ranks_from_parameters(train, probs, log_density, by_row, by_draw, grid, block):
    """`log_density(y, by_row, *by_draw)` for each model's (T, m) and (T, 1) parameters.

    Draws go last and the loop over blocks is compiled too, which is quicker for a small n.
    """
    training, grid = _jax_training(train, probs), jnp.asarray(grid[:, None], jnp.float32)
    constants = [[jnp.asarray(a[:, 0], jnp.float32) for a in model] for model in by_draw]
    blocks = [jnp.asarray(a.T.reshape(-1, block, 1, len(a)), jnp.float32) for a in by_row]

    @jax.jit
    def compiled(blocks, constants, weighted):
        def rank_block(rows):
            logliks = (log_density(grid, r, *c) for r, c in zip(rows, constants, strict=True))
            return _jax_ranks([a.reshape(-1, a.shape[-1]) for a in logliks], weighted)

        return jax.lax.map(rank_block, blocks)

    return lambda: np.asarray(compiled(blocks, constants, training)).reshape(-1, len(grid))


def jax_tail_ranks(train, cdfs, probs, laws, by_row, by_draw, grid, block):
    """Two-sided. `laws(y, by_row, *by_draw)` gives the log density and the distribution function.
    For counts it takes the upper tail as 1 - F, which saves a third product."""
    inverse = [p / len(a) * np.exp(-a) for p, a in zip(probs, train, strict=True)]
    tables = [
        jnp.asarray(np.hstack([a, a * f]), jnp.float32) for a, f in zip(inverse, cdfs, strict=True)
    ]
    grid, n = jnp.asarray(grid[:, None], jnp.float32), train[0].shape[1]
    constants = [[jnp.asarray(a[:, 0], jnp.float32) for a in model] for model in by_draw]
    blocks = [jnp.asarray(a.T.reshape(-1, block, 1, len(a)), jnp.float32) for a in by_row]

    @jax.jit
    def compiled(blocks, constants, tables):
        def rank_block(rows):
            sums = own = 0
            for prob, row, constant, table in zip(probs, rows, constants, tables, strict=True):
                loglik, cdf = (a.reshape(-1, a.shape[-1]) for a in laws(grid, row, *constant))
                sums += jnp.exp(jnp.maximum(loglik, FLOOR)) @ table
                own += float(prob) * cdf.mean(axis=1)
            below = sums[:, n:] / sums[:, :n]
            return 1 + jnp.sum(jnp.abs(below - 0.5) >= jnp.abs(own - 0.5)[:, None], axis=1)

        return jax.lax.map(rank_block, blocks)

    return lambda: np.asarray(compiled(blocks, constants, tables)).reshape(-1, len(grid))


def read_everything(arrays):
    """Reads the arrays once on all cores, with BLAS, as a measure of the memory's bandwidth."""
    parts = [p for array in arrays for p in np.array_split(array.reshape(len(array), -1), CORES)]

    def run():
        with BLAS.limit(limits=1), ThreadPoolExecutor(CORES) as pool:
            return list(pool.map(lambda part: np.ones(len(part)) @ part, parts))

    return run
