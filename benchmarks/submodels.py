"""The 1,024 sub-models of a logistic regression of low birthweight, and two other ways to them.

A term that is left out keeps its prior and loses its effect, so every sub-model has one shape.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import sample
from numpyro.infer.util import log_density
from scipy import optimize, special, stats

import jaxcopula as jc
from benchmarks.problems import read_data
from benchmarks.store import Store

_INTERCEPT_SCALE = 2.0
_NEWTON_STEPS, _KERNEL_PAIRS, _KERNEL_TAILS = 5, 128, 12
_TRUTH_POINTS, _TRUTH_TAILS = 4096, (10, 25)


def _data() -> tuple[np.ndarray, np.ndarray]:
    table = read_data("birthwt")
    race, visits = table["race"], table["ftv"]
    columns = [table[name] for name in ("age", "lwt", "smoke", "ht", "ui")]
    columns += [race == 2, race == 3, table["ptl"] > 0, visits == 1, visits > 1]
    return stats.zscore(np.column_stack(columns)), table["low"].astype(int)


DESIGN, LOW = _data()
SUBSETS = np.array(list(itertools.product([0.0, 1.0], repeat=DESIGN.shape[1])))


def model(included: Array) -> None:
    intercept = sample("intercept", dist.Normal(0, _INTERCEPT_SCALE))
    slopes = sample("slopes", dist.Normal().expand([DESIGN.shape[1]]))
    sample("low", dist.Bernoulli(logits=intercept + jnp.dot(DESIGN, included * slopes)), obs=LOW)


def build(included: Array) -> jc.Posterior:
    return jc.from_numpyro(model, None, (included,))


def _student(dimension: int, tails: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a standard multivariate t on scrambled Sobol points, and its log density there."""
    cube = stats.qmc.Sobol(dimension + 1, rng=seed).random(count) + 2.0**-31
    points = special.ndtri(cube[:, 1:]) * np.sqrt(tails / stats.chi2.ppf(cube[:, :1], tails))
    return points, stats.multivariate_t(np.zeros(dimension), df=tails).logpdf(points)


def by_kernel() -> Array:
    """Find each mode by Newton's method and weigh a t around it, with no audit and no search."""
    size = DESIGN.shape[1] + 1
    half, log_q = _student(size, _KERNEL_TAILS, _KERNEL_PAIRS, 0)
    standard, log_q = np.vstack([half, -half]), np.tile(log_q, 2)

    def one(included: Array) -> Array:
        def log_f(x: Array) -> Array:
            return log_density(model, (included,), {}, {"intercept": x[0], "slopes": x[1:]})[0]

        def climb(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # One pass gives the Hessian and, as its by-product, the gradient.
            both = jax.jacfwd(lambda x: (jax.grad(log_f)(x),) * 2, has_aux=True)
            hessian, gradient = both(state[0])
            upper = jnp.linalg.cholesky(-hessian, upper=True)
            return state[0] + jax.scipy.linalg.cho_solve((upper, False), gradient), upper

        mode, upper = jax.lax.fori_loop(0, _NEWTON_STEPS, climb, (jnp.zeros(size), jnp.eye(size)))
        points = mode + jax.scipy.linalg.solve_triangular(upper, jnp.asarray(standard.T)).T
        log_mean = jax.nn.logsumexp(jax.vmap(log_f)(points) - log_q) - np.log(len(log_q))
        return log_mean - jnp.sum(jnp.log(jnp.diag(upper)))

    return jax.jit(lambda subsets: jax.lax.map(one, subsets, batch_size=8))(SUBSETS)


def _truths_of(index: int) -> list[float]:
    """Sample in NumPy alone, over only the terms that are included, from two different ts."""
    design = np.column_stack([np.ones(len(LOW)), DESIGN[:, SUBSETS[index] > 0]])
    signed, size = design * (2 * LOW - 1)[:, None], design.shape[1]
    scales = np.r_[_INTERCEPT_SCALE, np.ones(size - 1)]

    def curvature(x: np.ndarray) -> np.ndarray:
        chances = special.expit(design @ x)
        return (design.T * chances * (1 - chances)) @ design + np.diag(scales**-2)

    def slope(x: np.ndarray) -> np.ndarray:
        return x / scales**2 - special.expit(-signed @ x) @ signed

    mode = optimize.root(slope, np.zeros(size), jac=curvature).x
    factor, found = np.linalg.cholesky(np.linalg.inv(curvature(mode))), []
    for tails in _TRUTH_TAILS:
        standard, log_q = _student(size, tails, _TRUTH_POINTS, index * 100 + tails)
        points = mode + standard @ factor.T
        log_f = stats.norm.logpdf(points, 0, scales).sum(axis=1)
        log_f -= np.log1p(np.exp(-points @ signed.T)).sum(axis=1)
        log_mean = special.logsumexp(log_f - log_q) - np.log(_TRUTH_POINTS)
        found.append(float(log_mean + np.log(np.diag(factor)).sum()))
    return found


def truths() -> np.ndarray:
    """Return two independent values of every sub-model's log evidence."""
    rows = range(len(SUBSETS))
    return np.transpose(Store("cold").get("submodels", "truths", lambda: [*map(_truths_of, rows)]))
