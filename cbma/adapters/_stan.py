"""CmdStanPy. The evidence comes from CmdStan's log_prob method, on many points in one run.

Those points are in the parameters' own units, since a fit does not keep the unconstrained ones.
"""

import functools
import gc
import json
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbma._draws.likelihoods import CHECKED_DRAWS
from cbma._draws.model import Model, PlainLikelihood
from cbma._evidence import DeferredEvidence, Evidence, NoEvidenceError, bridge_chains
from cbma._input.arrays import Booleans, Floats
from cbma._input.loglik import warn_of_divergences
from cbma._version import require
from cbma.adapters._fitted import FittedLoglik
from cbma.glm import GLM

_WAYS_OUT = "Or pass log_evidence=, or weigh the models by model_probs='stacking'."
_PLAIN = ("real", "vector", "row_vector", "matrix")
_DECLARATION = re.compile(
    r"\s*(?:array\s*\[.*?\]\s+)?(\w+)\s*(?:<(.*)>)?\s*(?:\[.*\])?\s*(\w+(?:\s*,\s*\w+)*)\s*", re.S
)
# The supports of Stan's distributions, where they are not the whole line.
_SUPPORTS = {"beta": (0, 1), "beta_proportion": (0, 1)} | dict.fromkeys(
    (
        *("exponential", "gamma", "inv_gamma", "lognormal", "chi_square", "inv_chi_square"),
        *("scaled_inv_chi_square", "weibull", "frechet", "rayleigh", "loglogistic"),
    ),
    (0, np.inf),
)
# The arguments of these set their supports, and the last are for a constrained type.
_OWN_SUPPORTS = ("uniform", "pareto", "pareto_type_2", "dirichlet", "lkj_corr_cholesky")


@dataclass(frozen=True)
class _Parameter:
    name: str
    kind: str
    lower: float
    upper: float
    #: Of one draw.
    shape: tuple[int, ...]

    @property
    def free(self) -> Booleans:
        """The cells that Stan's densities are over. The others follow from them."""
        free = np.ones(self.shape, dtype=bool)
        if self.kind == "simplex":
            free[..., -1] = False
        return np.tril(free, -1) if self.kind == "cholesky_factor_corr" else free

    def complete(self, cells: Floats) -> Floats:
        """(S, *shape) from (S, free), with NaN wherever that is outside the type."""
        values = np.zeros((len(cells), *self.shape))
        values[:, self.free] = cells
        if self.kind == "simplex":
            values[..., -1] = np.where((rest := 1 - values.sum(axis=-1)) > 0, rest, np.nan)
        elif self.kind == "cholesky_factor_corr":
            rest, diagonal = 1 - np.square(values).sum(axis=-1), np.arange(self.shape[-1])
            values[..., diagonal, diagonal] = np.sqrt(np.where(rest > 0, rest, np.nan))
        elif self.kind.endswith("ordered"):
            values[..., 1:][np.diff(values) <= 0] = np.nan
        return values


def _code_of(program: Path) -> str:
    """Without its text, comments and generated quantities, but with its lines where they were."""
    spare = r'"[^"\n]*"|//[^\n]*|/\*.*?\*/'
    code = re.sub(spare, lambda found: "\n" * found[0].count("\n"), program.read_text(), flags=re.S)
    if "#include" in code:
        raise NoEvidenceError(f"{program.name} has an #include. Write it out. {_WAYS_OUT}")
    return re.split(r"\bgenerated\s+quantities\b", code)[0]


def _parameters(code: str, draws: Mapping[str, Floats], data: Any) -> Iterator[_Parameter]:
    block = re.search(r"(?:^|\})\s*parameters\s*\{([^}]*)\}", code)
    for text in block[1].split(";")[:-1] if block else ():
        kinds = (*_PLAIN, "ordered", "positive_ordered", "simplex", "cholesky_factor_corr")
        if (found := _DECLARATION.fullmatch(text)) is None or found[1] not in kinds:
            raise NoEvidenceError(f"{text.strip()!r} is not one of {kinds}. {_WAYS_OUT}")
        is_positive = found[1] in ("positive_ordered", "simplex")
        bounds = {"lower": 0 if is_positive else -np.inf, "upper": np.inf}
        for side, bound in re.findall(r"(lower|upper)\s*=\s*([^,]+)", found[2] or ""):
            try:
                bounds[side] = float(data.get(bound.strip(), bound))
            except (TypeError, ValueError):
                raise NoEvidenceError(
                    f"The bound of {text.strip()!r} must be a number, or one in data. {_WAYS_OUT}"
                ) from None
        for name in map(str.strip, found[3].split(",")):
            yield _Parameter(
                name, found[1], bounds["lower"], bounds["upper"], draws[name].shape[1:]
            )


def _require_constants(code: str, parameters: list[_Parameter]) -> None:
    """As far as a program's text shows. Whether a correction has the right size, it cannot."""
    lines = [n for n, line in enumerate(code.split("\n"), 1) if re.search(r"~|_lup[dm]f\b", line)]
    if lines:
        raise NoEvidenceError(
            f"The Stan program drops normalising constants, by ~ or _lupdf, in lines {lines}, so "
            f"its evidence would be false. Write target += normal_lpdf(y | ...). {_WAYS_OUT}"
        )
    corrections = Counter(re.findall(r"(\w+)_lc?cdf\b", code))
    halves = len(re.findall(r"\blog2\s*\(\s*\)|\blog\s*\(\s*(?:2|0?\.5)(?:\.0*)?\s*\)", code))
    for own in (own for own in parameters if own.free.any()):
        priors = re.findall(rf"(\w+)_lpdf\s*\(([^|;]*\b{own.name}\b[^|;]*)\|", code)
        if not priors and (own.upper - own.lower != 1 or own.kind not in _PLAIN):
            raise NoEvidenceError(
                f"Parameter {own.name} has no prior that integrates to 1, so the model has no "
                f"evidence. Give it one, with target +=. {_WAYS_OUT}"
            )
        if own.kind.endswith("ordered") and not re.search(r"\b(lgamma|log_\w+_factorial)\b", code):
            raise NoEvidenceError(
                f"The prior of {own.name} lacks the constant for its order. For K cells with the "
                f"same prior, add target += lgamma(K + 1). {_WAYS_OUT}"
            )
        for law, variate in priors:
            lowest, highest = _SUPPORTS.get(law, (-np.inf, np.inf))
            is_cut = own.lower > lowest or own.upper < highest
            is_own = law in _OWN_SUPPORTS or re.search(rf"\breal\s+{law}_lpdf", code)
            if not is_cut or is_own or re.search(r"\blog(it)?\s*\(", variate):
                continue
            if corrections[law]:
                corrections[law] -= 1
            elif (halves := halves - 1) < 0:
                raise NoEvidenceError(
                    f"Parameter {own.name} is bounded, but its {law} prior lacks the constant for "
                    f"that truncation. For a lower bound L, add target += -{law}_lccdf(L | ...) "
                    f"for each of its cells. {_WAYS_OUT}"
                )


def _log_prob(
    executable: Path, data: Any, parameters: list[_Parameter], points: Floats, jacobian: int = 0
) -> Floats:
    """Of (S, free cells) points. CmdStan would stop at one that is outside a type."""
    ends = np.cumsum([own.free.sum() for own in parameters])
    parts = [p.complete(x) for p, x in zip(parameters, np.hsplit(points, ends[:-1]), strict=True)]
    # Stan's files have the first index running fastest.
    table = np.hstack([part.reshape(len(points), -1, order="F") for part in parts])
    header = ["lp__"] + [
        ".".join([own.name, *(str(i + 1) for i in reversed(place))])
        for own in parameters
        for place in np.ndindex(own.shape[::-1])
    ]
    result, inside = np.full(len(points), -np.inf), np.isfinite(table).all(axis=1)
    with tempfile.TemporaryDirectory() as folder:
        require("cmdstanpy", "stan").write_stan_json(f"{folder}/data.json", data)
        rows = np.insert(table[inside], 0, 0, axis=1)
        np.savetxt(f"{folder}/in.csv", rows, "%.17g", ",", header=",".join(header), comments="")
        arguments = f"log_prob constrained_params=in.csv jacobian={jacobian} data file=data.json"
        arguments += " output file=out.csv sig_figs=18"
        run = subprocess.run(
            [executable, *arguments.split()], cwd=folder, capture_output=True, text=True
        )
        if run.returncode:
            told = (run.stderr or run.stdout).strip()[-500:]
            raise NoEvidenceError(f"CmdStan's log_prob failed. Is data that of the fit? {told}")
        found = [own for own in Path(folder, "out.csv").read_text().splitlines() if own[:1] != "#"]
    result[inside] = [float(line.partition(",")[0]) for line in found[1:]]
    return np.where(np.isnan(result), -np.inf, result)


def _programs(fit: Any, model: Any) -> list[tuple[Path, Path]]:
    """Each text and executable that may be the fit's. From CmdStanPy 2 a fit has only the name."""
    if model is not None:
        found = [(model.stan_file, model.exe_file)]
    elif "runset" in vars(fit):
        found = [(f"{fit.runset._args.model_exe}.stan", fit.runset._args.model_exe)]
    else:
        name = fit.model_name.removesuffix("_model")
        kind = require("cmdstanpy", "stan").CmdStanModel
        models = (own for own in gc.get_objects() if type(own) is kind and own.name == name)
        found = [*((own.stan_file, own.exe_file) for own in models), (f"{name}.stan", name)]
    pairs = ((Path(text).resolve(), Path(run).resolve()) for text, run in found if text and run)
    return [(text, run) for text, run in dict.fromkeys(pairs) if text.is_file() and run.is_file()]


def _estimate(
    programs: list[tuple[Path, Path]],
    draws: Mapping[str, Floats],
    sampled: Floats,
    data: Any,
    rng: Any,
) -> Evidence:
    """``sampled`` is the sampler's own (chain, draw) log densities."""
    if data is None or len(programs) != 1:
        raise NoEvidenceError(
            "The evidence needs the fit's data=, and its compiled program, of which "
            f"{len(programs)} were found. Pass its CmdStanModel as model=. {_WAYS_OUT}"
        )
    [(program, executable)] = programs
    parameters = list(_parameters(code := _code_of(program), draws, data))
    _require_constants(code, parameters)
    points = np.hstack([draws[own.name][:, own.free] for own in parameters])
    counts = [own.free.sum() for own in parameters]
    lower, upper = np.repeat([[own.lower, own.upper] for own in parameters], counts, axis=0).T
    # A file's few digits can round a draw on to its bound.
    points = points.clip(np.nextafter(lower, np.inf), np.nextafter(upper, -np.inf))
    density = functools.partial(_log_prob, executable, data, parameters)
    gap = np.median(abs(density(points[:CHECKED_DRAWS], 1) - sampled.ravel()[:CHECKED_DRAWS]))
    if not gap < 0.05 + 1e-5 * abs(sampled).max():
        raise NoEvidenceError(
            f"With this data, {program.name} gives log densities that are {gap:.3g} from the fit's "
            "lp__. Pass the data= and the model= that were sampled."
        )
    return bridge_chains(points.reshape(*sampled.shape, -1), density, lower, upper, rng)


def from_cmdstanpy(
    fit: Any,
    likelihood: GLM | Callable[[Mapping[str, Floats], Any], Any],
    *,
    data: Any = None,
    model: Any = None,
    var_name: str = "log_lik",
    log_evidence: Any = None,
    rng: Any = None,
) -> Model:
    """A ``Model`` from CmdStanPy's draws.

    The evidence is estimated by bridge sampling when it is first needed. The program must then keep
    every normalising constant: ``target +=`` in place of ``~``, and that of each truncated prior.
    ``log_evidence`` and ``rng`` are as in ``from_pymc``.

    Parameters
    ----------
    fit : cmdstanpy.CmdStanMCMC
        What ``sample`` returned.
    likelihood : GLM or callable
        A ``GLM`` of the fit's draws, which can be saved. Or ``likelihood(draws, X)``, which gives a
        likelihood object from a dict of the fit's variables, each with the draws first.
    data : dict, or the path of a JSON file, optional
        What ``sample`` was given. Only the evidence needs it.
    model : cmdstanpy.CmdStanModel, optional
        The one that was sampled. It is needed only once you no longer hold it, and its program is
        not in the working directory.
    var_name : str
        The rows' log-likelihoods. Where the fit has them, ``from_models`` checks its own by them.

    Returns
    -------
    Model
        The fit, ready for ``from_models``. It is a ``GLM`` if ``likelihood`` is.
    """
    if not isinstance(fit, require("cmdstanpy", "stan").CmdStanMCMC):
        raise TypeError(f"fit must be what CmdStanModel.sample returned, not {type(fit).__name__}.")
    if not (isinstance(likelihood, GLM) or callable(likelihood)):
        raise TypeError("likelihood must be a cbma.GLM, or a function of the draws by name and X.")
    warn_of_divergences(0 if fit.divergences is None else int(fit.divergences.sum()), "fit")
    draws, fitted = fit.stan_variables(), None
    if var_name in draws and draws[var_name].ndim == 2:
        fitted = FittedLoglik(draws[var_name][:CHECKED_DRAWS].copy())
    if log_evidence is None:
        log_evidence = getattr(likelihood, "log_evidence", None)
    if log_evidence is None:
        data = (
            json.loads(Path(data).read_text()) if isinstance(data, str | Path) else deepcopy(data)
        )
        given = _programs(fit, model), draws, fit.method_variables()["lp__"].T, data, rng
        log_evidence = DeferredEvidence(functools.partial(_estimate, *given))
    if isinstance(likelihood, GLM):
        own = replace(likelihood.likelihood, fitted=fitted)
        return likelihood._with(own, log_evidence=log_evidence)
    return Model(PlainLikelihood(functools.partial(likelihood, draws), fitted), log_evidence)
