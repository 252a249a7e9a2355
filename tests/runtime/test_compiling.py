"""What is compiled, how often, and in what sizes. Times are in `benchmarks/cold.py`."""

import dataclasses
import json
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcopula as jc
from jaxcopula._model import batched_evaluation as launches
from jaxcopula._model.target import evaluate, evaluate_with_gradients
from jaxcopula._proposals.flow import training
from tests.problems import KEY, Problem, assert_right, compilations


def regression(x, y):
    precision = numpyro.sample("precision", dist.Gamma(3.0, 2.0))
    slopes = numpyro.sample("slopes", dist.Normal(0, precision**-0.5).expand([x.shape[1]]))
    numpyro.sample("y", dist.Normal(x @ slopes, precision**-0.5), obs=y)


def conjugate(num_slopes, chains, size=30):
    rng = np.random.default_rng(num_slopes)
    x, y = rng.normal(size=(size, num_slopes)), rng.normal(size=size)
    covariance = np.linalg.inv(x.T @ x + np.eye(num_slopes))
    mean = covariance @ x.T @ y
    precision = rng.gamma(3 + size / 2, 1 / (2 + (y @ y - y @ x @ mean) / 2), chains)
    noise = rng.multivariate_normal(0 * mean, covariance, chains)
    samples = {"precision": precision, "slopes": mean + noise / np.sqrt(precision)[..., None]}
    truth = stats.multivariate_t.logpdf(y, shape=(np.eye(size) + x @ x.T) * 2 / 3, df=6)
    return jc.from_numpyro(regression, samples, (x, y)), truth


@pytest.mark.slow
@pytest.mark.parametrize("has_draws", [True, False])
def test_another_length_of_data_compiles_only_what_holds_its_density(has_draws):
    def estimate(size):
        posterior, truth = conjugate(2, (4, 1000), size)
        posterior = posterior if has_draws else dataclasses.replace(posterior, draws=None)
        assert_right(jc.evidence(KEY, posterior), truth)

    estimate(30)
    with compilations() as names:
        estimate(31 + has_draws)  # a length that the other case has not compiled
    assert names.count("jit(run)") == 1
    assert set(names) <= {"jit(run)", "jit(_mean_error)", "jit(_in_small_chunks)"}


@pytest.mark.parametrize(("family", "trains"), [("normal", False), ("log_gamma", True)])
def test_a_fit_that_is_exact_is_not_trained(family, trains, monkeypatch):
    posterior, calls, train = Problem(family).posterior(), [], training.train
    jc.evidence(KEY, posterior)
    monkeypatch.setattr(training, "train", lambda *args: calls.append(1) or train(*args))
    assert_right(jc.evidence(KEY, posterior), 0)
    assert bool(calls) == trains


@pytest.mark.parametrize("count", [2, 64, 65, 2048, 5001])
def test_the_one_program_takes_any_number_of_points(count):
    target = jc.from_logdensity(lambda x: jnp.sum(jnp.sin(x)), np.zeros(3)).target
    points = np.random.default_rng(count).normal(size=(count, 3))
    np.testing.assert_allclose(evaluate(target, points), np.sin(points).sum(1), atol=1e-12)
    np.testing.assert_allclose(evaluate_with_gradients(target, points)[1], np.cos(points))


def big_data_target():
    y = np.linspace(-1, 1, 50_000, dtype=np.float32)
    return jc.from_logdensity(lambda x: -jnp.sum(jnp.cosh(y - x[0])), np.zeros(1, "f")).target


def test_an_accelerator_takes_far_fewer_steps_in_the_lowered_program():
    def steps(platform):
        program = jax.jit(lambda points: evaluate(big_data_target(), points))
        text = jax.export.export(program, platforms=[platform])(np.zeros((4000, 1), "f"))
        batched = re.findall(r"tensor<(\d+)x(\d+)x1xf32>", text.mlir_module())
        (count,) = {int(steps) for steps, size in batched if int(steps) * int(size) >= 4000}
        return count

    assert steps("cpu") == 400  # of ten points, whose 500,000 terms stay in a cache
    assert steps("cuda") == steps("tpu") <= 6


def test_an_accelerator_takes_far_larger_batches():
    point = jax.ShapeDtypeStruct((1,), np.float32)
    cpu, gpu = (launches.batching_for(big_data_target(), point, x) for x in ("cpu", "gpu"))
    assert gpu.batch_size >= 50 * cpu.batch_size


def in_a_new_process(script, *arguments):
    environment = {k: x for k, x in os.environ.items() if "COMPILATION_CACHE" not in k}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


ON_FOUR_DEVICES = """
import json, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import jaxcopula as jc
from jax.scipy.stats import norm
from jaxcopula._model import batched_evaluation as launches

shares, run = set(), launches.run
def watched(*arguments):
    values, gradients = run(*arguments)
    shares.add((len(values.devices()), values.size // values.addressable_shards[0].data.size))
    return values, gradients
launches.run = watched

y = np.linspace(-1, 1, 1000)
draws = np.random.default_rng(0).normal(0, 1001**-0.5, 1000)
posterior = jc.from_draws(lambda mean: norm.logpdf(mean) + norm.logpdf(y, mean).sum(), draws)
annealing = {"num_proposals": 64, "target_error": 1e-7, "max_gradients": 10_000}
results = [jc.evidence(jax.random.key(0), posterior, **options) for options in ({}, annealing)]
print(json.dumps([list(shares), [[float(x.log_evidence), bool(x.reliable)] for x in results]]))
"""


@pytest.mark.slow
def test_a_large_density_is_shared_among_the_devices():
    shares, results = in_a_new_process(ON_FOUR_DEVICES)
    truth = stats.norm.logpdf(np.linspace(-1, 1, 1000)).sum() - np.log(1001) / 2
    assert shares == [[4, 4]]
    assert results == [[pytest.approx(truth, abs=1e-4), True]] * 2


WITH_A_CACHE = """
import json, sys, jax, numpy as np, jaxcopula as jc
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
jax.numpy.ones(3) + 1  # JAX has looked for a cache already
before = jax.config.jax_compilation_cache_dir
jc.keep_compilations(sys.argv[1])
jc.warp_bridge(jax.random.key(0), jc.from_draws(lambda x: -x * x / 2, np.random.normal(size=500)))
print(json.dumps([before, events.count("cache_hits"), events.count("cache_misses")]))
"""


@pytest.mark.slow
def test_a_later_process_compiles_nothing_if_compilations_are_kept(tmp_path):
    first, second = (in_a_new_process(WITH_A_CACHE, tmp_path / "new") for _ in range(2))
    assert first[:2] == [None, 0] and first[2] > 0
    assert second == [None, first[2], 0]


def test_a_folder_that_cannot_be_made_changes_no_setting(tmp_path):
    before = dict(jax.config.values)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        jc.keep_compilations(tmp_path / "file" / "folder")
    assert jax.config.values == before
