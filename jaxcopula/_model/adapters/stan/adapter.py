"""A `Posterior` from a Stan program and its draws."""

import collections
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.adapters.callable import map_on_host
from jaxcopula._model.adapters.draws import check_divergences
from jaxcopula._model.adapters.stan.fits import SAME_MODEL, read_fit, unconstrained, unit_vectors
from jaxcopula._model.adapters.stan.priors import check_priors, require_constants
from jaxcopula._model.adapters.stan.program import find_source, outline_compiled, outline_source
from jaxcopula._model.build import build_posterior
from jaxcopula._model.coordinates import LeafCoordinates
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.prior import Prior
from jaxcopula._model.target import HostTarget
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import pytree_dataclass, static_field

_METHODS = ("param_names", "param_unc_names", "param_unconstrain", "log_density_gradient")
_DRAWS_CHECKED, _POINTS_TRIED, _BATCH = 256, 16, 256

LP_MISMATCH = Check(
    "energy_mismatch",
    "The program's log density differs from the lp__ that the sampler recorded, by amounts that "
    f"vary by {{energy_gap:.3g}} over the draws, so these are not its draws. {SAME_MODEL}",
)


@usual_settings()
def from_stan(
    model: Any, fit: Any = None, *, code: str | os.PathLike[str] | None = None
) -> Posterior:
    """Describe the posterior of a Stan program, with its constants and Jacobians.

    Stan evaluates the density and its gradient on the host, with the limits of `from_callable`.
    Positions are dicts of the parameters on Stan's unconstrained scale, each a scalar or a vector.

    Args:
        model: A `bridgestan.StanModel` with the data that were sampled, a `stanli.Model`, or
            another object with BridgeStan's methods.
        fit: The draws, from CmdStanPy, stanli or ArviZ, or a dict with or without a chain axis.
            Transformed parameters and generated quantities are ignored. Without it, the
            posterior can be an alternative for `sensitivity`.
        code: The program's text, or the path of its file, if the model does not lead to it. It
            is read for dropped constants, and for priors that are cut off or missing.

    Raises:
        ValueError: The program drops constants that this model cannot put back, or the draws do
            not fit it. The message shows the line, or names the parameter.
    """
    if isinstance(code, os.PathLike) or (isinstance(code, str) and code.endswith(".stan")):
        code = Path(code).read_text(encoding="utf-8")
    model, own_code = _as_bridgestan(model)
    source = code or own_code or find_source(model)
    sizes = collections.Counter(name.split(".")[0] for name in model.param_unc_names() if name)
    draws = None if fit is None or not sizes else read_fit(fit)
    chains = None if draws is None else unconstrained(model, draws.values)
    tried = np.random.default_rng(0).uniform(-2, 2, (_POINTS_TRIED, sizes.total()))
    start, drops = _first_valid(model, tried if chains is None else chains[0, ::-1][:_POINTS_TRIED])

    written = [outline_source(source)] if source else []
    compiled = [x] if (x := outline_compiled(model, list(sizes))) else []
    if drops:
        require_constants(
            [] if "#include" in (source or "") and not compiled else written + compiled
        )

    # Stan gives a unit vector an independent length, which is chi-distributed and lacks its
    # constant. The draws do not keep it, so it is drawn again.
    spheres, random, log_constant = unit_vectors(model, start), np.random.default_rng(0), 0.0
    for entries in spheres:
        size = len(entries)
        log_constant -= (size / 2 - 1) * math.log(2) + math.lgamma(size / 2)
        if chains is not None:
            chains[..., entries] *= np.sqrt(random.chisquare(size, (*chains.shape[:2], 1)))

    # JAX flattens a dict in the order of its keys.
    owners = np.repeat(list(sizes), list(sizes.values()))
    order, dtype = np.argsort(owners, kind="stable"), jnp.result_type(float)
    target = StanTarget(model, drops, tuple(np.argsort(order).tolist()), log_constant)
    findings = Findings()
    for outline in [*written, *compiled][:1]:
        points = random.normal(0, 3, (_DRAWS_CHECKED if outline.hard_cuts else 0, len(order)))
        is_ever_zero = len(points) > 0 and np.isneginf(target.table(points, False)).any()
        findings = check_priors(outline, sizes, bool(is_ever_zero))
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
        import_extra("bridgestan", "stan", "from_stan")
        stanli, (compiled, code, data) = import_extra("stanli", "stan", "from_stan"), model._source
        return stanli.bridgestan_model(
            stan_code=code, mir=compiled, data=data, seed=model._seed
        ), code
    if not all(hasattr(model, method) for method in _METHODS):
        raise TypeError(
            f"A model that gives its log density comes first, not this {type(model).__name__}: "
            "jc.from_stan(bridgestan.StanModel(stan_file, data), fit). CmdStanPy's own model drops "
            "the constants, but its fit will do."
        )
    return model, None


def _first_valid(model: Any, points: np.ndarray) -> tuple[np.ndarray, bool]:
    """A point at which the density can be evaluated, and whether only without its constants."""
    for drops in (False, True):
        for point in points:
            try:
                model.log_density(point.copy(), propto=drops, jacobian=True)
                return point, drops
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
