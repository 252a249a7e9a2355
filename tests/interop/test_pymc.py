"""PyMC's transforms and traps. The example, run in test_examples.py, covers a real sampler."""

import arviz
import jax
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import jaxcopula as jc
from tests.interop.common import CHAINS, assert_integrates_to, assert_right, estimate


def as_arviz(samples):
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=samples)
    return arviz.from_dict({"posterior": samples})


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
    result = estimate(jc.from_pymc(model, as_arviz(samples | {"twice": 2 * samples["b"]})))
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


def test_an_order_that_is_normalised_by_hand():
    with pm.Model() as model:
        ordered()
        pm.Potential("orderings", pm.math.log(2.0))
    assert_integrates_to(jc.from_pymc(model, allow_improper=True), 0)


def test_a_transform_whose_jacobian_is_constant():
    with pm.Model() as model:
        pm.ZeroSumNormal("x", shape=3)
    posterior = jc.from_pymc(model)
    assert_integrates_to(posterior, 0)
    position, log_jacobian = jax.jit(posterior.coordinates.constrain)(np.ones(2))
    assert (position["x"].sum(), log_jacobian) == pytest.approx((0, 0))


def test_an_lkj_prior_is_right_or_refused():
    with pm.Model() as model:
        pm.LKJCholeskyCov("x", n=2, eta=2.0, sd_dist=pm.LogNormal.dist(shape=2))
    if pm.__version__.startswith("5."):
        with pytest.raises(ValueError, match=r"'x' has no normalised prior.*wrong sign"):
            jc.from_pymc(model)
    else:
        assert_integrates_to(jc.from_pymc(model), 0)


def test_arguments_in_the_wrong_order():
    with pytest.raises(TypeError, match="comes first"):
        jc.from_pymc(as_arviz({"x": np.zeros((1, 5))}), pm.Model())
    with pytest.raises(TypeError, match="posterior group"):
        jc.from_pymc(pm.Model(), np.zeros(5))
