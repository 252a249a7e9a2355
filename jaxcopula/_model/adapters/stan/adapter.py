"""A `Posterior` from a Stan program and its draws."""

import collections
import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.adapters.callable import map_on_host
from jaxcopula._model.adapters.draws import check_divergences
from jaxcopula._model.adapters.stan.constants import (
    dropping_statements,
    is_truncated,
    whole_program,
)
from jaxcopula._model.adapters.stan.fits import (
    SAME_MODEL,
    Draws,
    by_name,
    read_fit,
    unconstrained,
    unit_vectors,
)
from jaxcopula._model.adapters.stan.measuring import Estimator
from jaxcopula._model.adapters.stan.models import Model, Runner, read_data, stanli
from jaxcopula._model.adapters.stan.priors import normalise, unmeasured
from jaxcopula._model.adapters.stan.source import find_program
from jaxcopula._model.adapters.stan.syntax import Program, listed
from jaxcopula._model.build import build_posterior
from jaxcopula._model.coordinates import LeafCoordinates
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.prior import Prior
from jaxcopula._model.target import HostTarget
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.staging import pytree_dataclass, static_field

_METHODS = ("param_names", "param_unc_names", "param_unconstrain", "log_density_gradient")
_DRAWS_CHECKED, _POINTS_TRIED, _BATCH = 256, 16, 256
_PASS_CODE = "Pass its text as code=, with any #include written out"

LP_MISMATCH = Check(
    "energy_mismatch",
    "The program's log density differs from the lp__ that the sampler recorded, by amounts that "
    f"vary by {{energy_gap:.3g}} over the draws, so these are not its draws. {SAME_MODEL}",
)
_LOST_TRUNCATION = Check(
    LP_MISMATCH.name,
    f"{LP_MISMATCH.message} If they are, the cause may be that stanli 0.24 ignores T[,] on a whole "
    "vector or array. Truncate each entry in a loop, and sample again.",
)


def stan_posterior(
    model: Any, fit: Any, code: str | os.PathLike[str] | None, estimate: Estimator
) -> Posterior:
    """Do the work of `from_stan`. `estimate` integrates those parts of a prior that need draws."""
    if isinstance(code, os.PathLike) or (isinstance(code, str) and code.endswith(".stan")):
        code = Path(code).read_text(encoding="utf-8")
    model, own_code = _as_bridgestan(model)
    has_parameters = any(model.param_unc_names())
    draws = read_fit(fit) if fit is not None and has_parameters else None
    chains = None if draws is None else unconstrained(model, draws.values)
    start, drops = _first_valid(model, chains)
    runner = Runner(model, has_compiled=own_code is not None)
    program = find_program(model, own_code or code, runner, start, drops)
    if drops:
        model = _with_constants(model, program, runner)
    log_constant, findings = 0.0, Findings()
    if has_parameters and program is None:
        findings = unmeasured(f"the program that this model runs was not found. {_PASS_CODE}")
    elif has_parameters and program is not None:
        constrained = (
            model.param_constrain(start.copy()) if hasattr(model, "param_constrain") else start
        )
        log_constant, findings = normalise(program, runner, by_name(model, constrained), estimate)
    posterior = _as_written(model, drops, start, chains, draws, log_constant, findings)
    if (
        drops
        and program
        and is_truncated(program)
        and posterior.findings.values.get(LP_MISMATCH.name)
    ):
        return dataclasses.replace(
            posterior, findings=posterior.findings | _LOST_TRUNCATION.fires()
        )
    return posterior


def bare_posterior(model: Model, values: Mapping[str, np.ndarray]) -> Posterior:
    """For a program of our own, which keeps its constants and is not to be normalised."""
    chains = unconstrained(model, values)
    return _as_written(model, True, chains[0, -1].copy(), chains, Draws(values), 0.0, Findings())


def _as_written(
    model: Model,
    drops: bool,
    start: np.ndarray,
    chains: np.ndarray | None,
    draws: Draws | None,
    log_constant: float,
    findings: Findings,
) -> Posterior:
    sizes = collections.Counter(name.split(".")[0] for name in model.param_unc_names() if name)
    # Stan gives a unit vector an independent, chi-distributed length. The draws do not keep it,
    # so it is drawn again.
    spheres, random = unit_vectors(model, start), np.random.default_rng(0)
    if chains is not None:
        for entries in spheres:
            chains[..., entries] *= np.sqrt(random.chisquare(len(entries), (*chains.shape[:2], 1)))

    # JAX flattens a dict in the order of its keys.
    owners = np.repeat(list(sizes), list(sizes.values()))
    order, dtype = np.argsort(owners, kind="stable"), jnp.result_type(float)
    target = StanTarget(model, drops, tuple(np.argsort(order).tolist()), log_constant)
    scalars = set(model.param_unc_names())
    position = {x: np.zeros(() if x in scalars else size, dtype) for x, size in sizes.items()}
    prior = Prior(why_unknown="a Stan program has no sampler for its prior. Sample it with Stan")
    build = functools.partial(build_posterior, target, LeafCoordinates.build(position), prior=prior)
    if draws is None or chains is None:
        return build(start=jax.device_put(start[order].astype(dtype)), findings=findings)
    findings |= check_divergences(
        None if draws.diverging is None else np.asarray(draws.diverging) > 0
    )
    if not spheres:  # lp__ holds the lengths that were lost
        findings |= _check_lp(target, chains[..., order], draws.log_densities)
    return build(draws=jax.device_put(chains[..., order].astype(dtype)), findings=findings)


@pytree_dataclass
class StanTarget(HostTarget):
    model: Any = static_field()
    drops_constants: bool = static_field()  # `propto`, for a program in which it changes nothing
    places: tuple[int, ...] = static_field()  # of each of Stan's coordinates, among ours
    log_constant: float = static_field(default=0.0)

    def log_densities(self, points: Array) -> Array:
        return jax.device_put(self.table(points, False)[:, 0].astype(points.dtype))

    def log_densities_and_gradients(self, points: Array) -> tuple[Array, Array]:
        table = self.table(points, True).astype(points.dtype)
        return jax.device_put((table[:, 0], table[:, 1 + np.argsort(self.places)]))

    def table(self, points: Any, with_gradients: bool) -> np.ndarray:
        """Rows of the log density, followed by its gradient in Stan's order if that is wanted."""
        options = {"propto": self.drops_constants, "jacobian": True}

        def batch(rows: np.ndarray) -> np.ndarray:
            found = np.full((len(rows), 1 + with_gradients * rows.shape[1]), np.nan)
            for row, point in zip(found, np.ascontiguousarray(rows), strict=True):
                try:
                    if with_gradients:
                        row[0], row[1:] = self.model.log_density_gradient(point, **options)
                    else:
                        row[0] = self.model.log_density(point, **options)
                except RuntimeError:  # Stan's samplers reject such a point too
                    row[0] = -np.inf
            found[:, 0] += self.log_constant
            return found

        rows = np.asarray(points)[:, self.places]
        return map_on_host(batch, _BATCH, None, rows, "Evaluating the density")


def _as_bridgestan(model: Any) -> tuple[Any, str | None]:
    """And its source, if it holds that."""
    if type(model).__module__ == "stanli" and hasattr(model, "_source"):
        compiled, code, data = model._source
        return stanli().bridgestan_model(
            stan_code=code, mir=compiled, data=read_data(data), seed=model._seed
        ), code
    if not all(hasattr(model, method) for method in _METHODS):
        raise TypeError(
            f"A model that gives its log density comes first, not this {type(model).__name__}: "
            "jc.from_stan(bridgestan.StanModel(stan_file, data), fit). CmdStanPy's own model drops "
            "the constants, but its fit will do."
        )
    return model, None


def _with_constants(model: Model, program: Program | None, runner: Runner) -> Model:
    """For a model that can give its density only as Stan's samplers see it."""
    cause = "This model cannot put back the constants that Stan drops (it refuses propto=False)"
    if program is None:
        raise ValueError(f"{cause}, and the program that it runs was not found. {_PASS_CODE}.")
    if not (dropping := dropping_statements(program)):
        return model
    try:
        return runner.model(whole_program(program))
    except RuntimeError as error:
        raise ValueError(
            f"{cause}, and stanli cannot run the program with them. It drops them here:"
            f"{listed(dropping)}\nWrite each as target += normal_lpdf(y | mu, sigma), or compile "
            "it with BridgeStan. The draws still serve."
        ) from error


def _first_valid(model: Model, chains: np.ndarray | None) -> tuple[np.ndarray, bool]:
    """A point at which the density can be evaluated, and whether only without its constants."""
    size = sum(map(bool, model.param_unc_names()))
    points = np.random.default_rng(0).uniform(-2, 2, (_POINTS_TRIED, size))
    points = points if chains is None else chains[0, ::-1][:_POINTS_TRIED]
    for drops in (False, True):
        for point in points:
            try:
                model.log_density(point.copy(), propto=drops, jacobian=True)
                return point.copy(), drops
            except (RuntimeError, NotImplementedError, ValueError) as error:
                failure = error
    raise ValueError(f"The program's log density cannot be evaluated ({failure}). {SAME_MODEL}")


def _check_lp(target: StanTarget, chains: np.ndarray, recorded: Any) -> Findings:
    """The sampler drops constants, so only a gap that varies counts."""
    rows = chains.reshape(-1, chains.shape[-1])
    if recorded is None or np.size(recorded) != len(rows):
        return Findings()
    chosen = np.flatnonzero(np.isfinite(rows).all(axis=1))[:: max(1, len(rows) // _DRAWS_CHECKED)]
    recorded = np.ravel(recorded)[chosen]
    with np.errstate(invalid="ignore"):
        gap = np.std(target.table(rows[chosen], False)[:, 0] - recorded)
    return LP_MISMATCH.fires(~(gap <= 0.02 + 1e-5 * np.mean(np.abs(recorded))), energy_gap=gap)
