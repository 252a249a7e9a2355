"""Users' processes: with XLA's own optimisation level, which the other tests turn down."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import differentiate, optimize, stats

import jaxcopula as jc

TIMES = np.linspace(0, 5, 30)
DISTANCES = (TIMES[:, None] - TIMES) ** 2
COUNT = 1000


def covariance(log_scales, arrays=jnp):
    height, length, noise = arrays.exp(log_scales)
    return height**2 * arrays.exp(-DISTANCES / (2 * length**2)) + noise**2 * np.eye(30)


def gaussian_process(log_scales, y):
    likelihood = jax.scipy.stats.multivariate_normal.logpdf(
        y, jnp.zeros(30), covariance(log_scales)
    )
    return jnp.sum(jax.scipy.stats.norm.logpdf(log_scales)) + likelihood


def simulate(key):
    return np.sin(TIMES) + 0.3 * jax.random.normal(key, (30,))


def many_fits():
    def fit(key):
        y = simulate(key)
        result = jc.laplace(jc.from_logdensity(gaussian_process, jnp.zeros(3), (y,)))
        return result.log_evidence, result.reliable, y

    log_evidence, reliable, y = jc.replicate(jax.random.key(0), fit, COUNT, batch_size=100)
    return {"last": float(log_evidence[-1]), "y": y[-1].tolist(), "reliable": int(reliable.sum())}


def one_bridge():
    draws = np.random.default_rng(0).gamma(3, size=(4, 500))
    posterior = jc.from_draws(lambda x: 2 * jnp.log(x) - x, draws, 2, bounds=(0, None))
    result = jc.evidence(jax.random.key(0), posterior)
    return [float(x) for x in (result.log_evidence, result.std_error, result.reliable)]


def in_a_new_process(function):
    """On two cores at most, where a batch of factorisations can wait for itself."""
    code = f"""
import json, os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
from tests.runtime.test_default_compiler import {function.__name__} as function
print(json.dumps(function()))"""
    process = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": "", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        timeout=150,
        check=True,
    )
    return json.loads(process.stdout)


@pytest.mark.slow
def test_evidence_in_float32():
    log_evidence, std_error, reliable = in_a_new_process(one_bridge)
    assert reliable and 0 < std_error < 0.005
    assert log_evidence == pytest.approx(np.log(2), abs=4 * std_error)


@pytest.mark.slow
def test_replicated_fits_of_a_gaussian_process_end():
    found = in_a_new_process(many_fits)
    assert found["reliable"] > 0.95 * COUNT

    def loss(point):
        normal = stats.multivariate_normal(cov=covariance(point, np))
        return -stats.norm.logpdf(point).sum() - normal.logpdf(found["y"])

    mode = optimize.minimize(loss, np.zeros(3))
    hessian = differentiate.hessian(
        lambda x: np.apply_along_axis(loss, 0, x), mode.x, initial_step=0.01, order=2, maxiter=1
    )
    laplace = -mode.fun - np.linalg.slogdet(hessian.ddf / (2 * np.pi))[1] / 2
    assert found["last"] == pytest.approx(laplace, abs=0.01)
