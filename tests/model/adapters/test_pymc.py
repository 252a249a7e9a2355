"""PyMC's transforms and traps. The example, run in test_examples.py, covers a real sampler."""

import os
import re
import subprocess
import sys
import warnings

import arviz
import jax
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.target import evaluate_with_gradients
from tests.model.adapters.common import CHAINS, assert_integrates_to, assert_right, bridge, estimate


def as_arviz(samples):
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=samples)
    return arviz.from_dict({"posterior": samples})


@pytest.mark.slow
def test_simplex_moving_bound_angle_and_deterministic_in_one_model():
    counts = np.array([3, 0, 5, 1])
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.ones(4))
        pm.Multinomial("counts", counts.sum(), shares, observed=counts)
        a = pm.Uniform("a", 0, 1)
        pm.Deterministic("twice", 2 * pm.Uniform("b", a, 1, shape=2))
        pm.VonMises("angle", 0.5, 2.0)
        pm.Gamma("rates", 2, 1, shape=3)

    random = np.random.default_rng(0)
    a = random.uniform(size=CHAINS)
    samples = {
        "shares": random.dirichlet(1 + counts, CHAINS),
        "a": a,
        "b": random.uniform(a[..., None], 1, (*CHAINS, 2)),
        "angle": random.vonmises(0.5, 2.0, CHAINS),
        "rates": random.gamma(2, size=(*CHAINS, 3)),
    }
    result = bridge(jc.from_pymc(model, as_arviz(samples | {"twice": 2 * samples["b"]})))
    assert_right(result, stats.dirichlet_multinomial.logpmf(counts, np.ones(4), counts.sum()))
    fitted = result.approximation.sample(jax.random.key(0), 100)
    assert set(fitted) == set(samples)
    assert np.all(fitted["a"] < fitted["b"].T)


def test_the_model_alone_and_data_that_change():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=pm.Data("data", np.zeros(2)))
    results = {}
    for name, y in {"first": np.array([0.3, 1.2]), "second": np.array([4.0, 3.0])}.items():
        pm.set_data({"data": y}, model=model)
        results[name] = jc.laplace(jc.from_pymc(model))
        truth = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf(y)
        assert results[name].log_evidence == pytest.approx(truth, abs=1e-6)
    with pytest.warns(jc.EvidenceWarning, match="different observations"):
        jc.compare(results)


def ordered():
    transform = pm.distributions.transforms.ordered
    return pm.Normal("x", shape=2, transform=transform, initval=np.array([-1.0, 1]))


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (lambda: pm.Flat("x"), "'x' has no normalised prior.*flat"),
        (lambda: pm.HalfFlat("x"), "'x' has no normalised prior.*flat"),
        (ordered, "'x' has no normalised prior.*log K!"),
        (lambda: pm.Normal("x", transform=pm.distributions.transforms.log), "'x' has no norm"),
        (lambda: pm.Bernoulli("x", 0.5), "'x' is discrete"),
        (lambda: pm.Normal("x", pm.Normal("m"), observed=[1.0], total_size=9), "'x' is a mini"),
    ],
)
def test_what_has_no_marginal_likelihood_is_refused_by_name(variable, message):
    with pm.Model() as model:
        variable()
    with pytest.raises(ValueError, match=message):
        jc.from_pymc(model)


def test_a_transform_whose_jacobian_is_constant():
    with pm.Model() as model:
        pm.ZeroSumNormal("x", shape=3)
    posterior = jc.from_pymc(model)
    assert_integrates_to(posterior, 0)
    position, log_jacobian = jax.jit(posterior.coordinates.constrain)(np.ones(2))
    assert (position["x"].sum(), log_jacobian) == pytest.approx((0, 0))


def test_an_lkj_prior_has_its_constant_in_every_version():
    with pm.Model() as model:
        pm.LKJCholeskyCov("x", n=2, eta=2.0, sd_dist=pm.LogNormal.dist(shape=2))
    assert_integrates_to(jc.from_pymc(model), 0)


def test_arguments_in_the_wrong_order():
    with pytest.raises(TypeError, match="comes first"):
        jc.from_pymc(as_arviz({"x": np.zeros((1, 5))}), pm.Model())
    with pytest.raises(TypeError, match="posterior group"):
        jc.from_pymc(pm.Model(), np.zeros(5))


def test_automatic_imputation_gives_the_evidence_of_the_rows_seen():
    y, results = np.array([0.3, np.nan, 1.2]), []
    for data in y, y[[0, 2]]:
        with pm.Model() as model, warnings.catch_warnings(action="ignore"):
            pm.Normal("y", pm.Normal("mean"), observed=data)
        results.append(jc.laplace(jc.from_pymc(model)))
    truth = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf(y[[0, 2]])
    assert results[0].log_evidence == pytest.approx(truth, abs=1e-6)
    assert results[0].data_fingerprint == results[1].data_fingerprint


class Square(pytensor.graph.Op):
    """It has a gradient, but no JAX form."""

    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] ** 2

    def grad(self, inputs, slopes):
        return [2 * inputs[0] * slopes[0]]


@pytest.mark.slow
@pytest.mark.parametrize("has_gradient", [False, True])
def test_an_op_with_no_jax_form_runs_on_the_host_with_the_data_it_had(has_gradient):
    square = Square() if has_gradient else wrap_py([pt.dvector], [pt.dvector])(squared)
    y = np.linspace(-1, 2, 10)
    with pm.Model() as model:
        residuals = pm.Data("y", y.copy()) - pm.Normal("means", shape=10)
        pm.Potential("likelihood", -(square(residuals) + np.log(2 * np.pi)).sum() / 2)
    draws = np.random.default_rng(0).normal(y / 2, np.sqrt(0.5), (*CHAINS, 10))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # or a C compiler takes a minute
        posterior = jc.from_pymc(model, {"means": draws})
    pm.set_data({"y": y + 5}, model=model)
    points = draws[0, :3]
    values, gradients = evaluate_with_gradients(posterior.target, points)
    np.testing.assert_allclose(values, stats.norm.logpdf([points, y - points]).sum(axis=(0, 2)))
    np.testing.assert_allclose(gradients, y - 2 * points if has_gradient else np.nan)
    if not has_gradient:
        assert_right(estimate(posterior), stats.norm.logpdf(y, scale=np.sqrt(2)).sum())


def squared(x):
    return x**2


@pytest.mark.parametrize("form", ["dataset", "one variable", "shuffled", "subset"])
def test_the_output_of_extract_is_put_back_in_order(form):
    with pm.Model() as model:
        pm.Normal("x", shape=10)
    draws = np.random.default_rng(0).normal(size=(*CHAINS, 10))
    options = {"num_samples": 1001} if form == "subset" else {}
    samples = arviz.extract(as_arviz({"x": draws}), keep_dataset=form != "one variable", **options)
    if form == "shuffled":
        samples = samples.isel(sample=np.random.default_rng(0).permutation(4000))
    if form == "subset":
        draws = draws[np.isin(draws[..., 0], samples["x"].isel(x_dim_0=0))][None]
    np.testing.assert_array_equal(jc.from_pymc(model, samples).draws, draws)


LEAVES_THE_PROCESS_ALONE = """
import os
import jax, pymc as pm
import jaxcopula as jc

with pm.Model() as model:
    pm.Normal("x")
environment, settings = dict(os.environ), dict(jax.config.values)
jc.from_pymc(model)
assert dict(os.environ) == environment, set(os.environ.items()) ^ set(environment.items())
print(*[name for name, value in settings.items() if jax.config.values[name] != value])
print(jax.device_count("cpu"))
"""


@pytest.mark.slow
def test_no_setting_of_the_process_changes():
    command = [sys.executable, "-c", LEAVES_THE_PROCESS_ALONE]
    environment = {name: x for name, x in os.environ.items() if not name.startswith(("XLA", "JAX"))}
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.stdout.split() == ["1"], run.stderr


@pytest.mark.filterwarnings("error:Explicitly requested")
@pytest.mark.parametrize("built_inside", [False, True])
def test_a_float32_program_holds_no_wider_type(built_inside):
    with pm.Model() as model:
        means = pm.Normal("means", shape=2)[np.array([0, 1, 1])]
        pm.Normal("y", means, pm.HalfNormal("scale"), observed=np.array([0.3, 1.2, -1]))
    with jax.enable_x64(False):
        outside = None if built_inside else jc.from_pymc(model)
        program = jax.jit(lambda: jc.laplace(outside or jc.from_pymc(model)).log_evidence)
        text = program.trace().lower(lowering_platforms=("tpu",)).as_text()
    assert not re.findall(r"tensor<(?:\d+x)*f64>|bitcast.*i64>", text)


def test_a_model_with_named_dimensions():
    y = np.array([[0.3, 1.2, -1], [2.0, 0.1, 0.7]])
    with pm.Model(coords={"row": range(2), "column": range(3)}) as model:
        scales = pmd.Data("scales", np.array([1.0, 2, 3]), dims=("column",))
        means = pmd.Normal("means", 0, scales, dims=("column", "row"))  # so it is transposed
        observed = pmd.as_xtensor(y, dims=("row", "column"))
        pmd.Normal("y", means + pmd.as_xtensor(pm.Normal("shift")), 1, observed=observed)
    truth = stats.multivariate_normal(cov=np.diag([2, 5, 10] * 2) + 1).logpdf(y.ravel())
    result = jc.laplace(jc.from_pymc(model))
    assert result.log_evidence == pytest.approx(truth, abs=1e-6)
    assert result.approximation.sample(jax.random.key(0), 1)["means"].shape == (1, 3, 2)


@pytest.mark.parametrize(
    "prior",
    [
        lambda ones: pmd.HalfNormal("x", pmd.LogNormal("scale")),
        lambda ones: pmd.HalfNormal("x", ones, dims=("a", "b")),
        lambda ones: pmd.Uniform("x", -1, 3),
        lambda ones: pmd.Dirichlet("x", ones, core_dims="a", dims=("a", "b")),
        lambda ones: pmd.ZeroSumNormal("x", core_dims="a", dims="a"),
    ],
)
def test_priors_with_named_dimensions_integrate_to_one(prior):
    with pm.Model(coords={"a": range(2), "b": range(2)}) as model:
        prior(pmd.as_xtensor(np.ones(2), dims=("a",)))
    assert_integrates_to(jc.from_pymc(model), 0, scale=2)


def test_faults_are_found_in_a_model_with_named_dimensions():
    with pm.Model() as flat:
        pmd.Flat("x")
    with pm.Model() as cut:
        pmd.Normal("x", transform=pmd.transforms.log_transform, initval=1.0)
    for model, message in (flat, "it is flat"), (cut, "integrates to 0.5"):
        with pytest.raises(ValueError, match=message):
            jc.from_pymc(model)
