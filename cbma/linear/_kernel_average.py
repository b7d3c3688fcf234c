"""Fits from_data's models, and lays out for the kernel those that a bound cannot rule out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, softmax

from cbma._input.arrays import Array, Floats, Indices, KernelArrays, aligned_zeros
from cbma._runtime.memory import require_memory
from cbma._runtime.threads import map_in_threads
from cbma.linear import _layout
from cbma.linear._covariances import MOST_LOG_WHITENING, Covariance
from cbma.linear._floor import Floor
from cbma.linear._kernel_fit import Embedding, Spectrum
from cbma.linear._packing import (
    GREATEST_TIE_TOLERANCE,
    SORTING_MODELS,
    PackedModels,
    RowOrder,
    log_headrooms,
    log_peaks,
    pack_models,
    padded,
    row_stride,
)
from cbma.linear._scaling import Scaled
from cbma.linear._transforms import Response, Transform, allows

# Stands for the log Jacobian of a y that a response cannot produce.
_LOG_IMPOSSIBLE = -1e5
# A tail probability is an average over the models, so a light model counts for more in the rows
# that fit worse than the new one. It also counts for more at a y below the floor, where the tail
# score has no cap on a Jacobian.
_TAIL_MARGIN = 1e-2


@dataclass(frozen=True)
class Targets:
    """The responses that all the training rows allow, and then those that one row rules out.

    The latter have no evidence, but they count in that one row's score, where it is left out.
    """

    y: Floats
    transforms: list[Transform]
    responses: list[Response]
    possible: int
    #: (T, n)
    z: Floats
    log_jacobians: Floats
    floor: Floor

    @classmethod
    def of(cls, y: Floats, space: Sequence[Transform], score: str) -> "Targets":
        outside = {t: np.count_nonzero(~allows(t.power, y)) for t in space}
        usable = [t for t in space if t.power is None or (outside[t] < 2 and y.max() > 0)]
        usable = [t for t in usable if np.ptp(y[allows(t.power, y)]) > 0]
        transforms = sorted(usable, key=outside.__getitem__)
        powers = [t.power for t in space if t.power is not None]
        floor = Floor.of(y, powers if any(t.power is not None for t in usable) else [], score)
        responses = [Response.of(t, y, True, floor.value) for t in transforms]
        z = np.array([response.forward(y) for response in responses])
        with np.errstate(invalid="ignore"):
            logs = np.array([response.log_jacobian(y) for response in responses])
        for t, row in np.argwhere(z == -np.inf):
            # Only the tail score reads this z, and it must find the row far below the others.
            others = np.delete(z[t], row)
            z[t, row] = others.min() - (score == "tail") * 300 * np.ptp(others)
            logs[t, row] = _LOG_IMPOSSIBLE
        return cls(y, transforms, responses, sum(not outside[t] for t in usable), z, logs, floor)


@dataclass(frozen=True)
class Smoothers(KernelArrays):
    """The models kept of one kernel. A smoother is the kernel at one signal strength."""

    spectrum: Spectrum
    signals: Floats
    #: (1 + r, padded rows) w and B', and (signals, 1 + r) their gains.
    basis: Floats
    gains: Floats
    #: For each model, its place among all that are kept, its mean and its coefficients.
    places: Indices
    means: Floats
    coefficients: Floats


@dataclass(frozen=True)
class KernelAverage:
    smoothers: tuple[Smoothers, ...]
    #: For each model kept, its smoother, counted through all the kernels.
    smoother_of: Indices
    responses: list[Response]
    packed: PackedModels


class _Sieve:
    """Fits kernels, and keeps the models whose bound is not negligible beside the best so far."""

    def __init__(self, targets: Targets, signals: Floats, score: str, models: int) -> None:
        self.targets, self.signals, rows = targets, signals, len(targets.y)
        self.powers = (rows - 1) / 2, 1 - 1 / rows
        self.headrooms = log_headrooms(targets.responses, targets.floor, self.powers[1], score)
        self.negligible = GREATEST_TIE_TOLERANCE / 10 * (_TAIL_MARGIN if score == "tail" else 1)
        self.log_each = np.log(self.negligible / (2 * models))
        self.best = -np.inf

    def fit(
        self, covariance: Covariance, rows: Scaled, landmarks: Scaled | None
    ) -> tuple[Floats, Spectrum | None, dict[str, Array]]:
        """(G, T) the log evidences, and the kept models' values."""
        targets, (power, jacobian_power) = self.targets, self.powers
        spectrum = Spectrum.of(Embedding.of(covariance, rows, landmarks), rows)
        fits = spectrum.fit(targets.z, self.signals)
        if not ((fits.squares > 1e-280) & (fits.squares < 1e280)).all():
            raise ValueError("The sum of squares of y is beyond float64. Rescale y.")
        log_evidence = fits.log_constants[:, None] - power * np.log(fits.squares)
        log_evidence += jacobian_power * targets.log_jacobians.sum(axis=1)
        amplitudes = -np.log(spectrum.whitening) - jacobian_power * targets.log_jacobians
        models = {
            "squares": fits.squares,
            "log_weight": log_evidence + np.log(covariance.prior),
            "log_amplitude": amplitudes.max(axis=1),
        }
        deleted = (np.square(fits.residuals) / fits.complements[:, None]).max(axis=2)
        peaks = log_peaks(models, power, deleted, fits.complements.min(axis=1, keepdims=True))
        bounds = peaks + self.headrooms + MOST_LOG_WHITENING
        # Threads may race here. That can only keep a model which `sift` then drops.
        self.best = best = max(self.best, models["log_weight"].max())
        g, t = np.nonzero(bounds > best + self.log_each)
        kept = {name: np.broadcast_to(values, peaks.shape)[g, t] for name, values in models.items()}
        kept |= {
            "log_peak": peaks[g, t],
            "bound": bounds[g, t],
            "signal": g,
            "transform": t,
            "mean": fits.means[t],
            "coefficients": fits.coefficients[g, t],
            "residual": fits.residuals[g, t],
            "complement": fits.complements[g],
        }
        return log_evidence, spectrum if len(g) else None, kept

    def sift(self, log_weights: Floats, bounds: Floats) -> Indices:
        """The models to keep, likeliest first. All the others together are negligible."""
        parts = np.exp(np.minimum(bounds - np.logaddexp.reduce(log_weights), 0))
        parts[bounds <= log_weights.max() + self.log_each] = 0
        rising = np.argsort(parts, kind="stable")
        kept = rising[np.cumsum(parts[rising]) > self.negligible / 2]
        return kept[np.argsort(-log_weights[kept], kind="stable")]


def _smoothers(
    spectrum: Spectrum, signals: Floats, order: RowOrder, places: Indices, models: dict[str, Any]
) -> Smoothers:
    w, rows = spectrum.whitening, len(order.rows)
    basis = aligned_zeros((1 + len(spectrum.eigenvalues), row_stride(rows)), np.float64)
    for start in range(0, rows, 1024):
        block = order.rows[start : start + 1024]
        basis[1:, start : start + len(block)] = spectrum.basis[block].T
    basis[0, :rows] = w[order.rows]
    gains = np.column_stack([np.full(len(signals), 1 / (w @ w)), spectrum.gains(signals)])
    return Smoothers(spectrum.without_basis(), signals, basis, gains, places, **models)


def _fill_planes(packed: PackedModels, planes: dict[str, Any], order: RowOrder) -> None:
    """From (models, n) values. The lanes past the last model repeat it."""
    tile, count = _layout.TILE_MODELS, len(packed.models)
    for index, table in enumerate(packed.training.planes):
        lanes = np.minimum(np.arange(index * tile, (index + 1) * tile), count - 1)
        for name, values in planes.items():
            table[: packed.rows, _layout.PLANES[name]] = values[lanes][:, order.rows].T
    packed.training.planes[:, :, _layout.PLANES["whitening"]] = 1
    packed.training.filled[:] = 1


def fit_kernels(
    covariances: Sequence[Covariance],
    signals: Floats,
    targets: Targets,
    views: Sequence[Scaled],
    landmarks: Sequence[Scaled | None],
    score: str,
    groups: Indices,
    n_threads: int,
) -> tuple[Floats, KernelAverage]:
    """Also gives the (kernels, signals, possible responses) log evidences."""
    sieve = _Sieve(targets, signals, score, len(covariances) * len(signals) * len(targets.z))
    rows, (power, jacobian_power) = len(targets.y), sieve.powers
    fitted: list[Any] = []
    # Long tables are fitted a kernel at a time, and what the newest rules out is freed at once.
    step = len(covariances) if landmarks[0] is None else 1
    for start in range(0, len(covariances), step):
        fitted += map_in_threads(
            lambda kernel: sieve.fit(kernel, views[kernel.view], landmarks[kernel.view]),
            covariances[start : start + step],
            n_threads,
        )
        for index, (log_evidence, _, values) in enumerate(fitted):
            if values["bound"].max(initial=-np.inf) <= sieve.best + sieve.log_each:
                fitted[index] = log_evidence, None, {k: v[:0].copy() for k, v in values.items()}
    evidences, spectra, parts = map(list, zip(*fitted, strict=True))
    del fitted
    sizes = [len(part["bound"]) for part in parts]
    models = {
        name: np.concatenate([part[name] for part in parts])
        for name in parts[0].keys() - {"coefficients"}
    }
    models["kernel"] = np.repeat(np.arange(len(parts)), sizes)
    models["member"] = np.concatenate([np.arange(size) for size in sizes])
    kept = sieve.sift(models["log_weight"], models["bound"])
    require_memory(
        8.0 * (7 + 6 * n_threads) * padded(rows) * padded(len(kept)),
        f"Averaging the {len(kept):,} models of {rows:,} rows that matter",
        "Use fewer rows.",
    )
    models = {name: values[kept] for name, values in models.items()}
    kernels, models["variance"] = np.unique(models["kernel"], return_inverse=True)
    log_w = np.log([spectra[kernel].whitening for kernel in kernels])[models["variance"]]
    log_jacobians = targets.log_jacobians[models["transform"]]
    models["amplitude"] = -log_w - jacobian_power * log_jacobians - models["log_amplitude"][:, None]
    # The kernel takes a variance function of 0 for an even noise, and the likeliest response first.
    models["variance"] = models["variance"] + 1
    used = list(dict.fromkeys(models["transform"].tolist()))
    headrooms = sieve.headrooms[models["transform"]]
    models["transform"] = np.array([used.index(t) for t in models["transform"].tolist()])
    top = models["log_weight"][0]
    for name in ("log_weight", "log_peak"):
        models[name] = models[name] - top
    models["probability"] = softmax(models["log_weight"])
    models["log_rest"] = np.full(len(kept), np.inf)
    if score == "loo":
        models["log_rest"] = np.logaddexp.accumulate((models["log_peak"] + headrooms)[::-1])[::-1]

    best = {name: values[:SORTING_MODELS] for name, values in models.items()}
    best["log_jacobian"] = log_w[:SORTING_MODELS] + log_jacobians[:SORTING_MODELS]
    order = RowOrder.of(score, power, groups, best["log_weight"], best["squares"], best)
    responses = [targets.responses[t] for t in used]
    packed = pack_models(
        score,
        sieve.powers,
        GREATEST_TIE_TOLERANCE,
        models,
        responses,
        targets.floor,
        targets.y,
        order,
    )
    _fill_planes(packed, {k: models[k] for k in ("residual", "complement", "amplitude")}, order)

    smoothers, smoother_of, first = [], np.empty(len(kept), dtype=np.intp), 0
    for kernel in kernels:
        places = np.flatnonzero(models["kernel"] == kernel)
        strengths, which = np.unique(models["signal"][places], return_inverse=True)
        smoother_of[places], first = first + which, first + len(strengths)
        own = {
            "means": models["mean"][places],
            "coefficients": parts[kernel]["coefficients"][models["member"][places]],
        }
        smoothers.append(_smoothers(spectra[kernel], signals[strengths], order, places, own))
        spectra[kernel] = None
    constant = gammaln(power) - power * np.log(np.pi)
    log_evidence = np.array(evidences)[:, :, : targets.possible] + constant
    return log_evidence, KernelAverage(tuple(smoothers), smoother_of, responses, packed)
