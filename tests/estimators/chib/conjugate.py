"""A regression with a normal inverse gamma prior, whose evidence is a multivariate t density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc

SHAPE, SCALE, PRIOR_RATIO = 3.0, 2.0, 4.0
START = {"intercept": 0.0, "slope": 0.0, "variance": 1.0}
BOUNDS = {"variance": (0, None)}


def simulate(seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(1, 1, 20)
    return {"x": x, "y": 1 - x + random.normal(size=20)}


def truth(data):
    design = np.column_stack([np.ones(20), data["x"]])
    scale = SCALE / SHAPE * (np.eye(20) + PRIOR_RATIO * design @ design.T)
    return stats.multivariate_t(np.zeros(20), scale, df=2 * SHAPE).logpdf(data["y"])


def log_inverse_gamma(value, shape, scale):
    return shape * jnp.log(scale / value) - scale / value - jnp.log(value) - gammaln(shape)


def _scaled_errors(state, data):
    coefficients = jnp.stack([state["intercept"], state["slope"]])
    residuals = data["y"] - state["intercept"] - state["slope"] * data["x"]
    return jnp.concatenate([residuals, coefficients / PRIOR_RATIO**0.5])


def log_density(state, data):
    normals = jnp.sum(norm.logpdf(_scaled_errors(state, data), 0, jnp.sqrt(state["variance"])))
    log_prior = log_inverse_gamma(state["variance"], jnp.asarray(SHAPE, normals.dtype), SCALE)
    return normals - float(np.log(PRIOR_RATIO)) + log_prior


def _coefficient_block(name):
    def conditional(state, data):
        column = data["x"] if name == "slope" else jnp.ones_like(data["x"])
        residuals = _scaled_errors(state, data)[:-2] + state[name] * column
        precision = column @ column + 1 / PRIOR_RATIO
        return column @ residuals / precision, jnp.sqrt(state["variance"] / precision)

    def sample(key, state, data):
        mean, scale = conditional(state, data)
        return mean + scale * jax.random.normal(key, dtype=mean.dtype)

    return jc.GibbsBlock(name, sample, lambda s, data: norm.logpdf(s[name], *conditional(s, data)))


def _variance_scale(state, data):
    return SCALE + jnp.sum(_scaled_errors(state, data) ** 2) / 2


def _sample_variance(key, state, data):
    scale = _variance_scale(state, data)
    # The shape is a whole number, and exponentials compile much faster than a gamma.
    return scale / jnp.sum(jax.random.exponential(key, (int(SHAPE) + 11,), scale.dtype))


def _log_variance_conditional(state, data):
    scale = _variance_scale(state, data)
    return log_inverse_gamma(state["variance"], jnp.full_like(scale, SHAPE + 11), scale)


INTERCEPT, SLOPE = _coefficient_block("intercept"), _coefficient_block("slope")
VARIANCE = jc.GibbsBlock("variance", _sample_variance, _log_variance_conditional)
GIBBS = [INTERCEPT, SLOPE, VARIANCE]
