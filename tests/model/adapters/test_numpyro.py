"""NumPyro models that have a marginal likelihood, and the forms that their samples come in."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam, ProjectedNormalReparam, TransformReparam
from scipy import special, stats

import jaxcopula as jc
from tests.model.adapters.common import (
    CHAINS,
    EFFECTS,
    ERRORS,
    SCHOOLS_LOG_EVIDENCE,
    assert_integrates_to,
    assert_right,
    bridge,
    estimate,
    log_density_at,
    log_dirichlet_multinomial,
)

SCHOOLS = ERRORS, EFFECTS


def centred(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(errors)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


non_centred = handlers.reparam(centred, config={"theta": LocScaleReparam(0)})


def fit(model, **options):
    mcmc = MCMC(
        NUTS(model, **options),
        num_warmup=500,
        num_samples=2000,
        thinning=2,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *SCHOOLS, extra_fields=("potential_energy",))
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return fit(non_centred, target_accept_prob=0.95)


@pytest.fixture(scope="module")
def posterior(mcmc):
    return jc.from_numpyro(non_centred, mcmc, SCHOOLS)


@pytest.mark.slow
def test_eight_schools_reparameterised_and_thinned(posterior):
    assert posterior.draws.shape == (*CHAINS, 10)
    result = estimate(posterior)
    assert_right(result, SCHOOLS_LOG_EVIDENCE)
    draws = result.approximation.sample(jax.random.key(1), 100)
    assert set(draws) == {"mu", "tau", "theta_decentered"}  # not the deterministic theta
    assert np.all(draws["tau"] > 0)


@pytest.mark.slow
def test_centred_eight_schools_is_right_and_its_divergences_are_a_caution():
    with pytest.warns(jc.EvidenceWarning, match="diverged"):
        result = estimate(jc.from_numpyro(centred, fit(centred), SCHOOLS))
    assert_right(result, SCHOOLS_LOG_EVIDENCE)


@pytest.mark.parametrize("form", ["chains", "flat", "arviz", "arviz posterior"])
def test_every_form_of_samples_gives_the_same_draws(mcmc, posterior, form):
    if form.startswith("arviz"):
        samples = arviz.from_numpyro(mcmc, log_likelihood=False)
        samples = samples["posterior"] if form.endswith("posterior") else samples
    else:
        samples = mcmc.get_samples(group_by_chain=form == "chains")
    found = jc.from_numpyro(non_centred, samples, (ERRORS,), {"effects": EFFECTS})
    assert len(found.draws) == (1 if form == "flat" else 4)
    assert found.findings.is_reliable()
    np.testing.assert_allclose(found.draws.reshape(-1, 10), posterior.draws.reshape(-1, 10))


def test_other_arguments_than_the_samplers_are_flagged(mcmc):
    with pytest.warns(jc.EvidenceWarning, match="sampler recorded"):
        assert not estimate(jc.from_numpyro(non_centred, mcmc, (ERRORS, EFFECTS + 1))).reliable


def test_one_draw_on_its_bound_gives_an_answer_and_names_the_site(mcmc):
    samples = jax.tree.map(np.array, mcmc.get_samples(group_by_chain=True))
    samples["tau"][2, 7] = 0
    with pytest.warns(jc.EvidenceWarning, match="bound.*'tau'"):
        result = estimate(jc.from_numpyro(non_centred, samples, SCHOOLS))
    assert_right(result, SCHOOLS_LOG_EVIDENCE)


def test_bad_samples_are_named(mcmc):
    samples = jax.tree.map(np.array, mcmc.get_samples(group_by_chain=True))
    with pytest.raises(ValueError, match=r"latent site 'effects'.*model_args"):
        jc.from_numpyro(non_centred, mcmc, (ERRORS,))
    with pytest.raises(ValueError, match=r"'theta_decentered' has the shape \(7,\)"):
        jc.from_numpyro(non_centred, mcmc, (ERRORS[:7], EFFECTS[:7]))
    samples["tau"][1, 5] = -1
    with pytest.raises(ValueError, match=r"Draw 5 of chain 1 .* 'tau'"):
        jc.from_numpyro(non_centred, samples, SCHOOLS)
    with pytest.raises(ValueError, match=r"call mcmc\.run"):
        jc.from_numpyro(centred, MCMC(NUTS(centred), num_warmup=1, num_samples=1), SCHOOLS)
    with pytest.raises(TypeError, match="model function comes first"):
        jc.from_numpyro(mcmc, centred)
    with pytest.raises(TypeError, match="must be a tuple"):
        jc.from_numpyro(centred, mcmc, ERRORS)
    with pytest.raises(TypeError, match="MCMC object"):
        jc.from_numpyro(centred, np.zeros((100, 10)), SCHOOLS)


@pytest.mark.filterwarnings("ignore::jaxcopula.EvidenceWarning")
def test_new_data_of_the_same_shape_compiles_nothing(mcmc, posterior):
    first = estimate(posterior)
    compilations = []

    def listen(event, duration, **details):
        if "compile" in event and "trace" not in event:
            compilations.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        second = estimate(jc.from_numpyro(non_centred, mcmc, (ERRORS, EFFECTS + 3)))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compilations
    assert second.log_evidence != first.log_evidence


def normal_mean(y):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.sample("y", dist.Normal(mean), obs=y)


def normal_mean_log_evidence(y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + 1).logpdf(y)


@pytest.mark.parametrize("estimator", [jc.laplace, jc.copula_laplace])
def test_the_model_alone_serves_the_laplace_methods(estimator):
    y = np.array([0.3, 1.2, -0.4])
    result = estimator(jc.from_numpyro(normal_mean, model_args=(y,)))
    assert result.log_evidence == pytest.approx(normal_mean_log_evidence(y), abs=1e-6)


def test_data_that_change_behind_the_same_model_are_not_served_from_a_cache():
    state = {"y": np.zeros(3), "scale": 1.0}

    def model():
        normal_mean(state["y"])
        numpyro.factor("constant", state["scale"])

    for y, scale in [(0.0, 1.0), (2.0, 1.0), (2.0, 1.0 + 1e-9)]:
        state["y"][:], state["scale"] = y, scale
        expected = stats.norm.logpdf([0, y, y, y]).sum() + scale
        assert abs(log_density_at(jc.from_numpyro(model), [[0]])[0] - expected) < 1e-12


def test_it_works_under_jit_and_vmap():
    datasets = np.array([[0.3, 1.2, -0.4], [2.0, 1.0, 3.0]])
    results = jax.jit(jax.vmap(lambda y: jc.laplace(jc.from_numpyro(normal_mean, None, (y,)))))(
        datasets
    )
    np.testing.assert_allclose(results.log_evidence, list(map(normal_mean_log_evidence, datasets)))


def test_arguments_may_set_shapes_and_branches():
    def model(groups, y, *, kind):
        with numpyro.plate("groups", len(np.unique(groups))):
            means = numpyro.sample("means", {"normal": dist.Normal}[kind]())
        numpyro.sample("y", dist.Normal(means[groups]), obs=y)

    groups, y = np.array([0, 0, 1]), np.array([0.3, 1.2, -0.4])
    truth = normal_mean_log_evidence(y[:2]) + normal_mean_log_evidence(y[2:])
    assert_integrates_to(jc.from_numpyro(model, None, (groups, y), {"kind": "normal"}), truth)


def test_position_sets_the_start():
    posterior = jc.from_numpyro(centred, None, SCHOOLS, position={"tau": np.e, "theta": 2})
    np.testing.assert_allclose(posterior.start, [0, 1] + [2] * 8)
    with pytest.raises(ValueError, match="position names"):
        jc.from_numpyro(centred, None, SCHOOLS, position={"sigma": 1.0})


def test_spare_sites_change_nothing():
    y = np.array([0.3, 1.2, -0.4])

    @handlers.reparam(config={"shifted": TransformReparam()})
    def model():
        normal_mean(y)
        shift = dist.transforms.AffineTransform(3.0, 2.0)
        shifted = numpyro.sample("shifted", dist.TransformedDistribution(dist.Normal(), shift))
        numpyro.deterministic("twice", 2 * shifted + numpyro.sample("unused", dist.Normal()))

    assert_integrates_to(jc.from_numpyro(model), normal_mean_log_evidence(y))


def test_an_enumerated_site_equals_the_sum_by_hand():
    y = np.array([-1.0, 0.4, 2.5])

    def model():
        weight = numpyro.sample("weight", dist.Beta(2, 2))
        with numpyro.plate("points", 3):
            member = numpyro.sample(
                "member", dist.Bernoulli(weight), infer={"enumerate": "parallel"}
            )
            numpyro.sample("y", dist.Normal(2.0 * member), obs=y)

    weights = np.linspace(0, 1, 2001)[:, None]
    mixture = weights * stats.norm.pdf(y, 2) + (1 - weights) * stats.norm.pdf(y)
    integrand = stats.beta.pdf(weights[:, 0], 2, 2) * mixture.prod(axis=1)
    posterior = jc.from_numpyro(model)
    assert_integrates_to(posterior, np.log(np.trapezoid(integrand, dx=5e-4)), tolerance=0.005)
    assert posterior.coordinates.constrain(np.zeros(1))[0] == {"weight": 0.5}


def test_sites_inside_scan():
    def model():
        def step(previous, _):
            current = numpyro.sample("level", dist.LogNormal(0.3 * jnp.log(previous), 1))
            return current, None

        scan(step, 1.0, None, length=3)

    posterior = jc.from_numpyro(model)
    assert_integrates_to(posterior, 0)
    free = np.array([0.5, -1.0, 2.0])
    position, log_jacobian = posterior.coordinates.constrain(free)
    np.testing.assert_allclose(position["level"], np.exp(free))
    assert log_jacobian == pytest.approx(free.sum())


def test_sites_that_share_a_scan_are_not_taken_for_moving_bounds():
    def model():
        def step(previous, _):
            scale = numpyro.sample("scale", dist.Exponential())
            return numpyro.sample("level", dist.Normal(previous, scale)), None

        scan(step, 0.0, None, length=3)

    assert jc.from_numpyro(model).coordinates.elementwise


@pytest.mark.slow
def test_simplexes_of_2_3_and_8_in_one_model():
    counts = [np.array([3, 5]), np.array([0, 4, 9]), np.arange(8)]

    def model():
        for i, seen in enumerate(counts):
            shares = numpyro.sample(f"shares{i}", dist.Dirichlet(np.ones(len(seen))))
            numpyro.sample(f"seen{i}", dist.Multinomial(int(seen.sum()), shares), obs=seen)

    random = np.random.default_rng(0)
    samples = {f"shares{i}": random.dirichlet(1 + seen, CHAINS) for i, seen in enumerate(counts)}
    truth = sum(log_dirichlet_multinomial(seen, np.ones(len(seen))) for seen in counts)
    assert_right(bridge(jc.from_numpyro(model, samples)), truth)


PRIORS = {
    "positive, greater than, less than": lambda: [
        dist.Gamma(2.0),
        dist.Pareto(2.0, 3.0),
        dist.TruncatedNormal(high=0.5),
    ],
    "interval, unit interval, circular": lambda: [
        dist.Uniform(-3, 7),
        dist.Beta(2, 3),
        dist.VonMises(0.5, 2.0),
    ],
    "simplex": lambda: [dist.Dirichlet(np.array([2.0, 1, 3, 2]))],
    "correlation matrix": lambda: [dist.LKJ(3, 2.0)],
    "correlation factor": lambda: [dist.LKJCholesky(3, 2.0)],
    "positive definite": lambda: [dist.Wishart(4.0, np.eye(2) / 3)],
    "lower Cholesky": lambda: [dist.WishartCholesky(4.0, np.eye(2) / 3)],
    "zero sum": lambda: [dist.ZeroSumNormal(1.0, (2, 3))],
    "real matrix": lambda: [dist.MatrixNormal(np.zeros((2, 2)), np.eye(2), np.eye(2))],
    "ordered": lambda: [
        dist.TransformedDistribution(dist.Normal().expand([3]), dist.transforms.OrderedTransform())
    ],
    "l1 ball": lambda: [
        dist.TransformedDistribution(dist.Normal().expand([2]), dist.transforms.L1BallTransform())
    ],
    "softplus": lambda: [
        dist.TransformedDistribution(dist.Normal(), dist.transforms.SoftplusTransform())
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("constraint", PRIORS)
def test_a_prior_alone_has_log_evidence_zero(constraint):
    def model():
        for i, prior in enumerate(PRIORS[constraint]()):
            numpyro.sample(f"x{i}", prior)

    posterior = jc.from_numpyro(model)
    assert_integrates_to(posterior, 0)

    @jax.jit
    def round_trip(coordinates, flat):
        return coordinates.unconstrain(coordinates.constrain(flat)[0])

    flat = np.linspace(-1, 0.7, len(posterior.start))
    np.testing.assert_allclose(round_trip(posterior.coordinates, flat), flat, atol=1e-9)


@pytest.mark.slow
def test_evidence_of_lkj_priors_alone():
    def model():
        numpyro.sample("matrix", dist.LKJ(3, 2.0))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.sample("unused", dist.Normal().expand([4]))

    # The correlations of a Wishart matrix with 2 eta + K - 1 degrees of freedom are LKJ(eta).
    random = np.random.default_rng(0)
    rows = random.normal(size=(2, *CHAINS, 3, 6))
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    matrices = rows @ rows.swapaxes(-1, -2)
    samples = {
        "matrix": matrices[0],
        "factor": np.linalg.cholesky(matrices[1]),
        "unused": random.normal(size=(*CHAINS, 4)),
    }
    assert_right(bridge(jc.from_numpyro(model, samples)), 0)


def test_a_sphere_needs_its_reparameteriser():
    def model():
        numpyro.sample("direction", dist.ProjectedNormal(jnp.ones(2)))

    with pytest.raises(ValueError, match=r"'direction'.*ProjectedNormalReparam"):
        jc.from_numpyro(model)
    reparameterised = handlers.reparam(model, config={"direction": ProjectedNormalReparam()})
    assert_integrates_to(jc.from_numpyro(reparameterised), 0)


def test_default_settings_give_float64():
    def model():
        rates = numpyro.sample("rates", dist.Beta(1, 1).expand([10]))
        numpyro.sample("successes", dist.Binomial(10, rates), obs=np.full(10, 2))

    samples = {"rates": np.random.default_rng(0).beta(3, 9, (*CHAINS, 10))}
    with jax.enable_x64(False):
        result = estimate(jc.from_numpyro(model, samples))
        assert result.log_evidence.dtype == np.float64
        assert_right(result, 10 * (np.log(45) + special.betaln(3, 9)))


def test_forgotten_model_args_are_named():
    with pytest.raises(TypeError, match=r"missing a required argument: 'y'.*model_args"):
        jc.from_numpyro(lambda y: numpyro.sample("y", dist.Normal(), obs=y))


def test_the_fit_of_a_larger_model_gets_a_warning():
    def smaller():
        numpyro.sample("mean", dist.Normal())

    def larger():
        smaller()
        numpyro.sample("spread", dist.Normal())

    mcmc = MCMC(NUTS(larger), num_warmup=100, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    with pytest.warns(jc.EvidenceWarning, match="also moved 'spread'"):
        jc.laplace(jc.from_numpyro(smaller, mcmc))
