"""NumPyro models and samples that would give a wrong evidence without a word."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from flax import linen
from numpyro import handlers
from numpyro.contrib.module import random_flax_module
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import CircularReparam
from scipy import stats

import jaxcopula as jc
from tests.model.adapters.common import CHAINS, assert_integrates_to, assert_right, bridge, estimate


def frozen_bounds():
    """NumPyro sees neither of these bounds move, so get_samples() is wrong for b and c."""
    a = numpyro.sample("a", dist.Uniform(0, 1))
    numpyro.sample("b", dist.TruncatedNormal(high=a))
    numpyro.sample("c", dist.Uniform(a * jnp.ones(2), 1).to_event(1))
    numpyro.sample("unused", dist.Normal().expand([6]))


def fit(*extra_fields, **options):
    mcmc = MCMC(NUTS(frozen_bounds), num_warmup=300, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), extra_fields=extra_fields)
    return mcmc


@pytest.fixture(scope="module")
def kept():
    fields = "z.b", "z.c", "potential_energy"
    return fit(*fields, num_samples=1000, num_chains=4, chain_method="vectorized")


@pytest.mark.slow
def test_frozen_bounds_use_the_unconstrained_draws_where_kept(kept):
    assert_right(bridge(jc.from_numpyro(frozen_bounds, kept)), 0)


@pytest.mark.slow
def test_frozen_bounds_are_recovered_from_the_sampler():
    mcmc = fit("potential_energy", num_samples=100, num_chains=3, chain_method="sequential")
    samples = mcmc.get_samples()
    assert np.any(samples["b"] > samples["a"]) or np.any(samples["a"] > samples["c"].T)
    posterior = jc.from_numpyro(frozen_bounds, mcmc)
    assert posterior.findings.values["energy_gap"] < 1e-6


def test_frozen_bounds_that_cannot_be_recovered_are_refused(kept):
    with pytest.raises(ValueError, match=r"extra_fields=\('z\.b', 'z\.c'\)"):
        jc.from_numpyro(frozen_bounds, kept.get_samples())


def test_arviz_data_carry_the_unconstrained_draws(kept):
    posterior = jc.from_numpyro(frozen_bounds, arviz.from_numpyro(kept, log_likelihood=False))
    assert posterior.findings.values["energy_gap"] < 1e-6


def exact_draws():
    random = np.random.default_rng(0)
    a = random.uniform(size=CHAINS)
    return {
        "a": a,
        "b": stats.truncnorm.rvs(-np.inf, a, random_state=random),
        "c": random.uniform(a[..., None], 1, (*CHAINS, 2)),
        "unused": random.normal(size=(*CHAINS, 6)),
    }


def test_bare_samples_of_such_a_model_earn_a_warning():
    with pytest.warns(jc.EvidenceWarning, match="extra_fields"):
        assert_right(bridge(jc.from_numpyro(frozen_bounds, exact_draws())), 0)


def test_frozen_draws_that_stay_in_the_support_are_flagged():
    samples = exact_draws()
    samples["b"] -= samples["a"]  # as if the bound had been frozen at 0
    with pytest.warns(jc.EvidenceWarning, match="not from this density"):
        assert not bridge(jc.from_numpyro(frozen_bounds, samples)).reliable


def test_a_moving_lower_bound_needs_no_warning():
    def model():
        a = numpyro.sample("a", dist.Uniform(0, 1))
        with numpyro.plate("copies", 9):
            numpyro.sample("b", dist.Uniform(a, 1))

    random = np.random.default_rng(0)
    a = random.uniform(size=CHAINS)
    samples = {"a": a, "b": random.uniform(a[..., None], 1, (*CHAINS, 9))}
    posterior = jc.from_numpyro(model, samples)
    assert not posterior.coordinates.elementwise
    assert_right(estimate(posterior), 0)


@pytest.mark.slow
def test_draws_lost_to_rounding_near_a_bound_are_flagged_by_site():
    def model():
        numpyro.sample("sparse", dist.Dirichlet(np.full(11, 0.05)))

    log_gammas = stats.loggamma.rvs(0.05, size=(*CHAINS, 11), random_state=0)
    samples = {"sparse": np.asarray(jax.nn.softmax(log_gammas))}
    with pytest.warns(jc.EvidenceWarning, match=r"near a bound, most often in 'sparse\["):
        assert not bridge(jc.from_numpyro(model, samples)).reliable


def flat():
    with numpyro.plate("plate", 1):
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(x), obs=np.ones(1))


@handlers.reparam(config={"x": CircularReparam()})
def circular():
    numpyro.sample("x", dist.VonMises(0.0, 1.0))


def scaled():
    with handlers.scale(scale=2.0):
        numpyro.sample("x", dist.Normal())


def masked(prior=dist.HalfNormal):
    with handlers.mask(mask=np.array([True, False])):
        numpyro.sample("x", prior(np.ones(2)))


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("rows", 10, subsample_size=5) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.zeros(10)[rows])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (flat, "'x' has no normalised prior.*allow_improper"),
        (circular, "'x_unwrapped' has no normalised prior.*CircularReparam"),
        (scaled, "'x' is scaled"),
        (masked, "'x' is masked"),
        (lambda: masked(dist.Normal), "'x' has no normalised prior.*masked"),
        (subsampled, "'rows' subsamples"),
        (lambda: numpyro.sample("x", dist.Poisson(3.0)), "'x' cannot be enumerated"),
        (lambda: numpyro.sample("x", dist.Delta(3.0)), "'x' is a Delta"),
        (lambda: numpyro.sample("k", dist.Binomial(9, 0.5), obs=None), "observes nothing"),
    ],
)
def test_what_has_no_marginal_likelihood_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        jc.from_numpyro(model)


def test_a_sampled_discrete_site_is_refused():
    def model():
        numpyro.sample("x", dist.Normal(numpyro.sample("coin", dist.Bernoulli(0.5))))

    with pytest.raises(ValueError, match="'coin' was sampled"):
        jc.from_numpyro(model, {"x": np.linspace(0, 1, 100), "coin": np.arange(100) % 2})


def test_an_improper_prior_is_allowed_on_request_and_noted():
    result = jc.laplace(jc.from_numpyro(flat, allow_improper=True))
    assert result.log_evidence == pytest.approx(0, abs=1e-8)
    assert "'x' is improper" in repr(result)


def observed(y, mask=True, scale=1.0, name="y"):
    x = numpyro.sample("x", dist.Normal())
    with handlers.mask(mask=mask), handlers.scale(scale=scale):
        numpyro.sample(name, dist.Normal(x), obs=y)


def test_a_mask_on_data_is_fine_and_a_scale_earns_a_warning():
    truth = stats.norm.logpdf(1, scale=np.sqrt(2))
    posterior = jc.from_numpyro(observed, None, (np.array([1.0, 50]), np.array([True, False])))
    assert_integrates_to(posterior, truth)
    assert not posterior.findings.messages(())
    with pytest.warns(jc.EvidenceWarning, match="likelihood of 'y' is scaled"):
        jc.laplace(jc.from_numpyro(observed, None, (1.0,), {"scale": 0.5}))


def test_a_factor_counts_in_full_and_a_param_is_held():
    def model():
        centre = numpyro.param("centre", 1.0)
        numpyro.factor("tilt", numpyro.sample("x", dist.Normal(centre)) - 3)

    posterior = jc.from_numpyro(model)
    assert_integrates_to(posterior, 1 + 0.5 - 3, scale=2)
    assert "'centre' is held" in posterior.findings.messages(())[0]


def test_observations_are_recognised_however_they_are_laid_out():
    def identity(model, *args):
        return jc.from_numpyro(model, None, args).data_fingerprint

    def one_by_one(y):
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("constant", 1.0)
        for i, value in enumerate(y):
            numpyro.sample(f"y{i}", dist.Cauchy(x), obs=value)

    y = np.array([1.0, 2, 4])
    same = [
        identity(observed, y),
        identity(observed, y[::-1].astype(int), True, 1.0, "other"),
        identity(observed, np.append(y, 9), np.arange(4) < 3),
        identity(one_by_one, y),
        identity(lambda: observed(jnp.sqrt(y**2))),
    ]
    assert len(set(same)) == 1
    assert identity(observed, y + 1e-3) not in (0, same[0])
    assert identity(lambda: observed(jnp.log(y))) not in (0, same[0])


def test_comparing_fits_to_different_data_warns():
    results = {y: jc.laplace(jc.from_numpyro(observed, None, (np.full(2, y),))) for y in (1.0, 5.0)}
    with pytest.warns(jc.EvidenceWarning, match="different observations"):
        assert not jc.compare(results).reliable
    with pytest.warns(jc.EvidenceWarning, match="different observations"):
        assert not jc.bayes_factor(*results.values()).reliable


@pytest.mark.parametrize(
    ("prior", "held"), [(dist.Normal(), False), ({"kernel": dist.Normal()}, True)]
)
def test_a_network_is_noted_only_if_some_weight_has_no_prior(prior, held):
    def model():
        network = random_flax_module("net", linen.Dense(1), prior, input_shape=(1,))
        numpyro.sample("y", dist.Normal(network(np.ones(1))), obs=np.ones(1))

    posterior = jc.from_numpyro(model)
    assert ["'net$params' is held" in x for x in posterior.findings.messages(())] == [True] * held
    assert_integrates_to(posterior, stats.norm.logpdf(1, scale=np.sqrt(2 if held else 3)))


def test_a_param_that_the_density_never_reads_is_not_noted():
    def model():
        numpyro.deterministic(
            "shown", numpyro.param("spare", 1.0) * numpyro.sample("x", dist.Normal())
        )

    assert not jc.from_numpyro(model).findings.messages(())
