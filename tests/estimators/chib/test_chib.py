import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxcopula as jc
from jaxcopula._estimators.chib.ordinates import average, copula_ordinate
from tests.estimators.chib import conjugate
from tests.estimators.chib.conjugate import BOUNDS, GIBBS, INTERCEPT, SLOPE, START, VARIANCE
from tests.problems import assert_nothing_compiles

DATA = conjugate.simulate()
TRUTH = conjugate.truth(DATA)
# A drifting proposal is not symmetric, so both of its directions must be scored rightly.
DRIFTING = jc.MetropolisBlock(
    "variance",
    propose=lambda key, state, _: 0.1 + state["variance"] + 0.5 * jax.random.normal(key),
    log_proposal=lambda value, state, _: norm.logpdf(value, 0.1 + state["variance"], 0.5),
)
SAMPLERS = {
    "gibbs": (GIBBS, 1),
    "copula first": ([jc.CopulaBlock([INTERCEPT, SLOPE]), VARIANCE], 0),
    "copula last, on a bound": ([INTERCEPT, jc.CopulaBlock([SLOPE, VARIANCE])], 1),
    "metropolis": ([jc.MetropolisBlock(["intercept", "slope"]), DRIFTING], 2),
}


def estimate(blocks, seed=0, position=START, data=DATA, bounds=BOUNDS, **options):
    key = jax.random.key(seed)
    return jc.chib_jeliazkov(
        key, conjugate.log_density, blocks, position, (data,), bounds, **options
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_matches_the_closed_form(name):
    blocks, num_reduced_runs = SAMPLERS[name]
    result = estimate(blocks)
    assert result.reliable
    assert abs(result.log_evidence - TRUTH) < 4 * result.std_error < 0.5
    assert result.diagnostics["num_reduced_runs"] == num_reduced_runs
    assert "chib_jeliazkov" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gibbs", "metropolis", "copula first"])
def test_the_standard_error_is_the_size_of_the_errors(name):
    results = [estimate(SAMPLERS[name][0], seed) for seed in range(1, 21)]
    scores = [(result.log_evidence - TRUTH) / result.std_error for result in results]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_random_walk_on_a_simplex():
    counts = np.array([5.0, 1.0, 9.0])

    def log_density(state):
        return np.log(2) + counts @ jnp.log(state["p"])

    blocks, start = [jc.MetropolisBlock("p")], {"p": np.full(3, 1 / 3)}
    result = jc.chib_jeliazkov(jax.random.key(0), log_density, blocks, start, (), {"p": "simplex"})
    truth = np.log(2) + np.sum(special.gammaln(counts + 1)) - special.gammaln(18)
    assert abs(result.log_evidence - truth) < 4 * result.std_error < 0.2


def test_a_batch_of_float32_data_sets_inside_jit():
    sets = [conjugate.simulate(seed) for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves, dtype=np.float32), *sets)
    start = jax.tree.map(np.float32, START)
    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(lambda data: estimate(GIBBS, 0, start, data)))(batch)
    assert results.log_evidence.dtype == results.std_error.dtype == np.float32
    assert np.all(results.reliable)
    errors = results.log_evidence - np.array([conjugate.truth(data) for data in sets])
    assert np.all(np.abs(errors) < 4 * results.std_error)


def test_lowers_for_accelerators_in_float32():
    blocks = [jc.MetropolisBlock("intercept"), jc.CopulaBlock([SLOPE]), VARIANCE]
    with jax.enable_x64(False):
        traced = jax.jit(lambda data: estimate(blocks, data=data).log_evidence).trace(DATA)
        text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert "f64" not in text and "callback" not in text


def test_new_data_do_not_compile_again():
    estimate(GIBBS)
    with assert_nothing_compiles():
        assert estimate(GIBBS, data=conjugate.simulate(1)).reliable


def _gibbs(name, sample, log_prob=SLOPE.log_prob):
    return [INTERCEPT, jc.GibbsBlock(name, sample, log_prob), VARIANCE]


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([INTERCEPT, VARIANCE], r"miss \['slope'\]"),
        ([], "miss"),
        ([*GIBBS, SLOPE], r"repeat \['slope'\]"),
        ([*GIBBS, jc.CopulaBlock([SLOPE])], r"repeat \['slope'\]"),
        ([*GIBBS, jc.MetropolisBlock("typo")], r"name \['typo'\]"),
        ([jc.LatentBlock(list(START), print)], "no parameter"),
        (_gibbs("slope", SLOPE.sample, None), "no log_prob"),
        (_gibbs("slope", lambda *_: jnp.zeros(2)), "sample of the block .* shapes"),
        (_gibbs("slope", SLOPE.sample, lambda *_: jnp.zeros(2)), "log_prob .* one scalar"),
    ],
)
def test_faulty_blocks_are_refused(blocks, message):
    with pytest.raises(ValueError, match=message):
        estimate(blocks)


def test_faulty_latent_variables_are_refused():
    latent = jc.LatentBlock("z", lambda key, *_: jax.random.normal(key))
    with pytest.raises(ValueError, match="needs a log_target"):
        estimate([latent, INTERCEPT, SLOPE, DRIFTING], position=START | {"z": 0.0})
    with pytest.raises(ValueError, match=r"'z' starts as int"):
        estimate([latent, *GIBBS], position=START | {"z": 0})


def test_faulty_arguments_are_refused():
    with pytest.raises(TypeError, match="list of"):
        estimate(INTERCEPT)
    with pytest.raises(TypeError, match="must be a dict"):
        estimate(GIBBS, position=np.zeros(3))
    with pytest.raises(ValueError, match="starting value of 'variance'"):
        estimate(GIBBS, position=START | {"variance": -1.0})
    with pytest.raises(ValueError, match="num_draws"):
        estimate(GIBBS, num_draws=5)
    with pytest.raises(ValueError, match="both propose and log_proposal"):
        jc.MetropolisBlock("slope", propose=SLOPE.sample)
    with pytest.raises(TypeError, match="must be a function"):
        jc.GibbsBlock("slope", 1.0)
    with pytest.raises(TypeError, match="takes a list"):
        jc.CopulaBlock(SLOPE)


def test_a_sampler_that_gives_nan_is_refused():
    with pytest.raises(ValueError, match="gave 'intercept' a value that is NaN"):
        estimate(GIBBS, data=DATA | {"y": np.full(20, np.nan)})


def test_a_proposal_that_cannot_explore_is_flagged():
    # The variance is then near a million, and its proposal moves it by less than one a step.
    with pytest.warns(jc.EvidenceWarning, match="'variance'"):
        result = estimate(SAMPLERS["metropolis"][0], data=DATA | {"y": 1000 * DATA["y"]})
    assert not result.reliable


def test_an_average_that_rests_on_few_terms_is_flagged():
    noise = np.random.default_rng(0).normal(size=(4, 2500))
    assert average(noise, 0).findings.is_reliable()
    assert not average(6 * noise, 0).findings.is_reliable()


def test_a_copula_that_misses_a_hole_is_flagged():
    random = np.random.default_rng(0)
    angles, radii = random.uniform(0, 2 * np.pi, (4, 2500)), random.normal(3, 1, (4, 2500, 1))
    ring = radii * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    ordinate = copula_ordinate(jax.random.key(0), ring, np.zeros(2), 0)
    assert ordinate.findings.values["copula_misfit"]
    assert ordinate.bias > 0.5
