"""Other Python tools for the easy problems. Two need `pip install harmonic morphZ`.

They run close to their documented settings, untuned. Tempered SMC does not use the draws: it starts
from a wide normal.
"""

import functools
import tempfile
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from benchmarks.case import Outcome
from benchmarks.problems import Problem

_NUM_PARTICLES = 4000


@functools.cache
def _batched(chosen: Problem) -> Callable[[np.ndarray], Array]:
    return jax.jit(jax.vmap(chosen.log_density))


def learned_harmonic_mean(seed: int, chosen: Problem, draws: np.ndarray) -> Outcome:
    import harmonic

    pieces = draws.reshape(20, -1, chosen.dimension)
    chains = harmonic.Chains(chosen.dimension)
    chains.add_chains_3d(pieces, np.stack([_batched(chosen)(piece) for piece in pieces]))
    training, held_out = harmonic.utils.split_data(chains, training_proportion=0.5)
    # Its other flow, RealNVP, is quicker but often diverges here.
    model = harmonic.model.RQSplineModel(chosen.dimension, standardize=True, temperature=0.8)
    model.fit(training.samples, epochs=20, key=jax.random.PRNGKey(seed))
    estimator = harmonic.Evidence(held_out.nchains, model)
    estimator.add_chains(held_out)
    return {"estimate": -float(estimator.ln_evidence_inv)}


def morph(seed: int, chosen: Problem, draws: np.ndarray) -> Outcome:
    import morphZ

    np.random.seed(seed)
    rows, at_point = draws.reshape(-1, chosen.dimension), _batched(chosen)
    with tempfile.TemporaryDirectory() as folder:
        estimates = morphZ.evidence(
            rows,
            log_posterior_function=lambda x: float(at_point(x[None])[0]),
            log_posterior_values=np.asarray(at_point(rows)),
            n_resamples=2000,
            output_path=folder,
            show_progress=False,
        )
    return {"estimate": float(estimates[0][0])}


@functools.cache
def _smc(chosen: Problem) -> Callable[[Array], Array]:
    def log_start(x: Array) -> Array:
        return jnp.sum(stats.norm.logpdf(x, 0, 3))

    settings = {
        "step_size": 0.2,
        "inverse_mass_matrix": jnp.ones(chosen.dimension),
        "num_integration_steps": 10,
    }
    sampler = blackjax.adaptive_tempered_smc(
        log_start,
        lambda x: chosen.log_density(x) - log_start(x),
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        blackjax.smc.extend_params(settings),
        blackjax.smc.resampling.systematic,
        target_ess=0.8,
        num_mcmc_steps=3,
    )

    def temper(carry: tuple) -> tuple:
        key, state, total = carry
        key, step_key = jax.random.split(key)
        state, info = sampler.step(step_key, state)
        return key, state, total + info.log_likelihood_increment

    @jax.jit
    def run(key: Array) -> Array:
        key, start_key = jax.random.split(key)
        state = sampler.init(3 * jax.random.normal(start_key, (_NUM_PARTICLES, chosen.dimension)))
        carry = key, state, jnp.zeros(())
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, temper, carry)[2]

    return run


def tempered_smc(seed: int, chosen: Problem, draws: np.ndarray) -> Outcome:
    return {"estimate": float(_smc(chosen)(jax.random.key(seed)))}
