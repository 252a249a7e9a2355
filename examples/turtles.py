"""Does a turtle's clutch affect its survival? Evidence with 31 clutch effects integrated out.

Run it with `python examples/turtles.py`. The exact log evidences are -156.7197 with the effects
and -156.4786 without, a Bayes factor of 1.273 for the simpler model.
"""

import blackjax
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxcopula as jc
from jaxcopula.studies import turtles

data = turtles.load()
bounds = {"variance": (0, None)}


def log_prior(position):
    log_coefficients = jnp.sum(norm.logpdf(position["coefficients"], 0, 10**0.5))
    if "variance" not in position:
        return log_coefficients
    return log_coefficients - 2 * jnp.log1p(position["variance"])


def log_effect_prior(position, effect):
    return norm.logpdf(effect, 0, jnp.sqrt(position["variance"]))


def log_likelihood(position, effect, turtle):
    intercept, slope = position["coefficients"]
    score = intercept + slope * turtle.weight + effect
    return norm.logcdf(jnp.where(turtle.survived, score, -score))


def without_effects(position):
    return log_prior(position) + jnp.sum(log_likelihood(position, 0.0, data))


def sample(key):
    """Sample the full model with NUTS, as usual, and keep only its three parameters."""

    def constrain(flat):
        return {"coefficients": flat[..., :2], "variance": jnp.exp(flat[..., 2])}

    def full_model(flat):
        position, standard = constrain(flat), flat[3:]
        effects = jnp.sqrt(position["variance"]) * standard[data.clutch]
        priors = log_prior(position) + flat[2] + jnp.sum(norm.logpdf(standard))
        return priors + jnp.sum(log_likelihood(position, effects, data))

    warmup_key, key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, full_model)
    (state, tuning), _ = warmup.run(warmup_key, jnp.zeros(34), num_steps=400)
    nuts = blackjax.nuts(full_model, **tuning)
    _, (states, _) = blackjax.util.run_inference_algorithm(key, nuts, 1000, initial_state=state)
    return constrain(states.position)


sample_key, evidence_key = jax.random.split(jax.random.key(0))
integrated = jc.integrate_out(log_prior, log_effect_prior, log_likelihood, data, data.clutch)
result = jc.evidence(evidence_key, jc.from_draws(integrated, sample(sample_key), bounds=bounds))
print(result)

# Two parameters and 244 turtles: this posterior is close enough to normal to need no draws.
simpler = jc.laplace(jc.from_logdensity(without_effects, {"coefficients": jnp.zeros(2)}))
print(jc.compare({"clutch effects": result, "no effects": simpler}))
