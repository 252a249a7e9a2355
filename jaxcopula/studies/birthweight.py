"""The paper's low-birthweight regressions: data, models and random-walk sampler.

Example:
    >>> import jaxcopula as jc
    >>> from jaxcopula.studies import birthweight
    >>> model = birthweight.model("M1", "logistic")
    >>> start = 0 * model.design[0]
    >>> posterior = jc.from_logdensity(birthweight.log_density, start, args=(model,))
    >>> round(float(jc.laplace(posterior).log_evidence), 1)
    -120.0
"""

import csv
import math
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.build import from_logdensity
from jaxcopula._proposals.normal import standard_log_pdf
from jaxcopula._proposals.paper.at_mode import fit_at_mode
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.staging import compiled

__all__ = ["LINKS", "TERMS", "Model", "log_density", "model", "sample"]

LINKS = ("logistic", "robit")
_SHARED = ("intercept", "age", "lwt", "smoke", "ptd", "ht", "ui", "ftv1", "ftv2+")
_INTERACTIONS = ("age:ftv1", "age:ftv2+", "smoke:ui")
# The paper's text also gives M2 the terms age^2 and lwt^2, which its figures lack.
TERMS = {
    "M0": (*_SHARED, "raceblack", "raceother"),
    "M1": (*_SHARED, *_INTERACTIONS),
    "M2": (*_SHARED, *_INTERACTIONS, "age:age:ftv1", "age:age:ftv2+"),
}
_WARM_UP = 1000


class Model(NamedTuple):
    """One regression. Links and subsets are data, so they share a compilation."""

    design: Array  # (birth, term), with the intercept first
    low: Array  # whether each baby weighed under 2.5 kg
    included: Array  # which births count
    robit: Array  # the link: logistic if false
    spare: Array  # which coefficients are only padding


def model(name: str, link: str = "logistic", *, births: Any = None, pad_to: int = 0) -> Model:
    """One of the paper's models of the 189 births.

    Args:
        name: "M0" (main effects), "M1" (Venables and Ripley's interactions) or "M2" (M1 with
            quadratic terms). `TERMS` lists their coefficients in order.
        link: "logistic", or "robit": a t with three degrees of freedom and unit variance.
        births: The row numbers to use, from 0. By default, all. Age and weight are standardised
            over all the births either way.
        pad_to: Add unused standard normal coefficients, up to this many in all. They leave the
            evidence as it is, and let models of different sizes share a compilation.
    """
    if name not in TERMS or link not in LINKS:
        raise ValueError(
            f"The models are {', '.join(TERMS)} and the links {', '.join(LINKS)}, "
            f"not {name!r} with {link!r}."
        )
    low, predictors = _read()
    columns = [math.prod(predictors[part] for part in term.split(":")) for term in TERMS[name]]
    included = np.full(len(low), births is None)
    if births is not None:
        included[np.asarray(births)] = True
    design = np.pad(np.stack(columns, axis=1), ((0, 0), (0, max(0, pad_to - len(columns)))))
    spare = np.arange(design.shape[1]) >= len(columns)
    return Model(*map(jnp.asarray, (design, low, included, link == "robit", spare)))


def log_density(coefficients: Array, model: Model) -> Array:
    """Log prior plus log likelihood. The prior is Cauchy: scale 10 for the intercept, else 2.5."""
    scales = jnp.full_like(coefficients, 2.5).at[0].set(10)
    log_cauchy = -jnp.log(jnp.pi * scales * (1 + (coefficients / scales) ** 2))
    log_prior = jnp.sum(jnp.where(model.spare, standard_log_pdf(coefficients), log_cauchy))
    # Both links are symmetric, so a change of sign gives the probability of a normal weight.
    linear = jnp.where(model.low, 1, -1) * (model.design @ coefficients)
    log_likelihoods = jax.lax.cond(model.robit, _log_robit, jax.nn.log_sigmoid, linear)
    return log_prior + jnp.sum(jnp.where(model.included, log_likelihoods, 0))


def sample(key: Array, num_draws: int, model: Model, *, thinning: int = 1) -> Array:
    """One chain of random-walk Metropolis draws, of shape (num_draws, term), as in the paper.

    It starts at the mode, takes normal steps shaped by the Hessian there, discards 1,000 of
    warm-up, and then keeps one draw in every `thinning`.
    """
    require_count("num_draws", num_draws)
    require_count("thinning", thinning)
    return _walk(key, model, *_mode_and_factor(model), num_draws, thinning)


def _mode_and_factor(model: Model) -> tuple[Array, Array]:
    posterior = from_logdensity(
        log_density, np.zeros(model.design.shape[1], model.design.dtype), args=(model,)
    )
    normal = fit_at_mode(posterior.target, posterior.start).normal
    return normal.mean, normal.cholesky


@compiled(static_argnames=("num_draws", "thinning"))
def _walk(
    key: Array, model: Model, mode: Array, factor: Array, num_draws: int, thinning: int = 1
) -> Array:
    # Importing BlackJAX computes with JAX. At the top of this file that would fix the devices too
    # early, and here it must be kept out of the trace.
    with jax.ensure_compile_time_eval():
        import blackjax

    # The step that is best for a normal posterior (Roberts, Gelman and Gilks, 1997).
    step_factor = 2.38 / math.sqrt(len(mode)) * factor
    walk = blackjax.normal_random_walk(lambda position: log_density(position, model), step_factor)

    def advance(state: Any, keys: Array) -> tuple[Any, Array]:
        state, _ = jax.lax.scan(lambda state, key: (walk.step(key, state)[0], None), state, keys)
        return state, state.position

    num_discarded = -(-_WARM_UP // thinning)
    keys = jax.random.split(key, (num_discarded + num_draws, thinning))
    return jax.lax.scan(advance, walk.init(mode), keys)[1][num_discarded:]


def _log_robit(linear: Array) -> Array:
    """log T_3(sqrt(3) x), where pi T_3 = a - sin(2 a) / 2 for the angle a whose cotangent is -x."""
    angle = jnp.arctan2(1, -linear)
    # In the lower tail the two terms cancel, and the sine's series takes their place.
    square = 4 * angle**2
    series = 1 - square / 20 * (1 - square / 42 * (1 - square / 72 * (1 - square / 110)))
    area = jnp.where(angle < 0.125, angle * square / 6 * series, angle + linear / (1 + linear**2))
    return jnp.log(area / jnp.pi)


def _read() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The outcome and the predictors, coded in the way that reproduces the paper's figures."""
    text = resources.files(__package__).joinpath("data", "birthwt.csv").read_text("utf-8")
    names, *rows = csv.reader(text.splitlines())
    data = dict(zip(names, np.array(rows, float).T, strict=True))
    standard = {
        name: (data[name] - data[name].mean()) / data[name].std(ddof=1) for name in ("age", "lwt")
    }
    return data["low"] == 1, standard | {
        "intercept": np.ones(len(rows)),
        "raceblack": data["race"] == 2,
        "raceother": data["race"] == 3,
        "smoke": data["smoke"],
        "ptd": data["ptl"] > 0,
        "ht": data["ht"],
        "ui": data["ui"],
        "ftv1": data["ftv"] == 1,
        "ftv2+": data["ftv"] > 1,
    }
