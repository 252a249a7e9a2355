"""Two other ways to the mixed model's evidence: Stan and R, and BlackJAX's tempered SMC."""

import time
from types import SimpleNamespace
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import stanli
from jax.scipy import stats

from benchmarks import in_r
from benchmarks.many.models import GROUPS, Data

_IN_STAN = """
data { matrix[60, 2] x; vector[60] y; array[60] int group; }
parameters { real intercept; vector[2] slopes; real<lower=0> spread, noise; vector[15] effects; }
model {
  intercept ~ normal(2, 2); slopes ~ normal(0, 0.5); effects ~ std_normal();
  spread ~ gamma(8, 4); noise ~ normal(0, 3);
  y ~ normal(intercept + x * slopes + spread * effects[group], noise);
}
"""
_IN_R = """
spread <- exp(x[4]); noise <- exp(x[5]); effects <- x[6:20]
dnorm(x[1], 2, 2, TRUE) + sum(dnorm(x[2:3], 0, 0.5, TRUE)) + sum(dnorm(effects, 0, 1, TRUE)) +
  dgamma(spread, 8, 4, log = TRUE) + log(2) + dnorm(noise, 0, 3, TRUE) + x[4] + x[5] +
  sum(dnorm(y, x[1] + design %*% x[2:3] + spread * effects[group], noise, TRUE))
"""
_NUM_MOVES, _NUM_LEAPFROGS = 2, 5

# On a processor with AMX, stanli's compiler aborts if it first runs after JAX has computed.
stanli.stan_to_mir("model {}")


def log_prior(flat: Any) -> Any:
    spread, noise = jnp.exp(flat[3:5])
    scales = stats.gamma.logpdf(spread, 8, scale=0.25) + stats.norm.logpdf(noise, 0, 3) + np.log(2)
    normals = stats.norm.logpdf(flat[0], 2, 2) + jnp.sum(stats.norm.logpdf(flat[1:3], 0, 0.5))
    return scales + jnp.sum(flat[3:5]) + normals + jnp.sum(stats.norm.logpdf(flat[5:]))


def log_likelihood(flat: Any, data: Data) -> Any:
    mean = flat[0] + data["x"] @ flat[1:3] + jnp.exp(flat[3]) * flat[5:][GROUPS]
    return jnp.sum(stats.norm.logpdf(data["y"], mean, jnp.exp(flat[4])))


def stan_and_r(data: Data) -> tuple[float, float, float]:
    """Return the estimate, and the seconds of Stan and of R, without the start of either."""
    model = stanli.Model(stan_code=_IN_STAN, data={**data, "group": GROUPS + 1})
    started = time.process_time()
    fit = model.sample(seed=1, refresh=0, parallel_chains=1)
    seconds = time.process_time() - started
    names = "intercept", "slopes", "spread", "noise", "effects"
    draws = np.concatenate([np.reshape(fit[name], (4, 1000, -1)) for name in names], axis=-1)
    draws[..., 3:5] = np.log(draws[..., 3:5])
    given = {"design": data["x"], "y": data["y"], "group": GROUPS + 1}
    with jax.enable_x64(True):
        first = float(log_prior(draws[0, 0]) + log_likelihood(draws[0, 0], data))
    problem = SimpleNamespace(r_density=_IN_R, data=given)
    run = in_r.bridge(problem, draws, first, "normal", 1, warm=True)
    return run["estimate"], seconds, run["seconds"]


def tempered_smc(key: Any, data: Data, size: int) -> Any:
    """Use Hamiltonian moves whose scales follow the particles, and whose step adapts."""

    def level(carried: Any) -> Any:
        key, state, step_size, total = carried
        settings = {
            "step_size": step_size,
            "inverse_mass_matrix": jnp.cov(state.particles.T),
            "num_integration_steps": _NUM_LEAPFROGS,
        }
        sampler = blackjax.adaptive_tempered_smc(
            log_prior,
            lambda flat: log_likelihood(flat, data),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(settings),
            blackjax.smc.resampling.systematic,
            target_ess=0.8,
            num_mcmc_steps=_NUM_MOVES,
        )
        key, now = jax.random.split(key)
        state, info = sampler.step(now, state)
        step_size *= jnp.exp(2 * (jnp.mean(info.update_info.acceptance_rate) - 0.7))
        return key, state, step_size, total + info.log_likelihood_increment

    keys = jax.random.split(key, 3)
    noise, spreads = jax.random.normal(keys[0], (size, 20)), jax.random.gamma(keys[1], 8, (size,))
    scales = jnp.log(jnp.stack([spreads / 4, 3 * jnp.abs(noise[:, 4])], axis=1))
    particles = jnp.hstack([2 + 2 * noise[:, :1], noise[:, 1:3] / 2, scales, noise[:, 5:]])
    first = keys[2], blackjax.smc.tempered.init(particles), jnp.array(0.3), jnp.array(0.0)
    return jax.lax.while_loop(lambda x: x[1].tempering_param < 1, level, first)[3]
