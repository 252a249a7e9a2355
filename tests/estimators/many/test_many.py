"""`evidence_many` on a normal mean, whose evidence is a multivariate normal density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from tests.problems import KEY, compilations

DATA = np.random.default_rng(0).normal(size=(12, 1)) + np.random.default_rng(1).normal(size=(12, 6))


def truth(y, scale=1.0):
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + scale**2)


def log_joint(mean, y, mask, scale):
    return norm.logpdf(mean, 0, scale) + jnp.sum(jnp.where(mask, norm.logpdf(y, mean), 0))


def masked(y, mask, scale=1.0):
    return jc.from_logdensity(log_joint, 0.0, (y, mask, scale), prior_sampler=jax.random.normal)


def build(y):
    return masked(y, np.ones(len(y), bool))


def assert_all_right(results, truths, rows=slice(None), target=0.03):
    assert results.reliable[rows].all()
    assert (results.std_error[rows] <= target).all()
    assert (abs(results.log_evidence - np.array(truths)) < 4 * results.std_error)[rows].all()


@pytest.fixture(scope="module")
def results():
    return jc.evidence_many(KEY, build, DATA)


def test_each_data_set_gets_its_own_evidence_for_far_less_than_a_plain_call(results, tmp_path):
    assert_all_right(results, [truth(y) for y in DATA])
    assert np.median(results.diagnostics["num_evaluations"]) < 10_000
    jc.save(tmp_path / "results.json", results)
    loaded = jc.load(tmp_path / "results.json")
    np.testing.assert_array_equal(loaded.log_evidence, results.log_evidence)
    assert "12 of 12 reliable" in str(loaded)
    assert "verdict         reliable" in str(jax.tree.map(lambda x: x[3], loaded))


def test_an_unusable_data_set_is_named_and_harms_no_other(results):
    data = DATA.copy()
    data[[0, 5], 2] = np.nan
    with pytest.warns(jc.EvidenceWarning, match=r"2 of 12 .*index 0, 5\) are unusable") as caught:
        found = jc.evidence_many(KEY, build, data, max_plain_calls=1)
    good = np.isfinite(data).all(axis=1)
    assert len(caught) == 1
    assert sorted(found.diagnostics["num_passes"][~good]) == [1, 2]  # one got a plain call
    np.testing.assert_array_equal(found.diagnostics["unusable_data"], ~good)
    assert np.isnan(found.log_evidence[~good]).all() and not found.reliable[~good].any()
    np.testing.assert_allclose(found.log_evidence[good], results.log_evidence[good])


def test_unequal_lengths_are_padded_and_compile_the_density_once(results):
    data = [y[:length] for y, length in zip(DATA, [6, 2, 5, 1, 3, 4], strict=False)]
    with compilations() as names:
        found = jc.evidence_many(KEY, masked, data)
    assert_all_right(found, [truth(y) for y in data])
    assert names.count("jit(run)") <= 1


@pytest.mark.slow
def test_unequal_lengths_need_no_mask_but_may_have_one():
    data = [list(y[:length]) for y, length in zip(DATA, [6, 2, 1, 6], strict=False)]
    assert_all_right(jc.evidence_many(KEY, build, data), [truth(y) for y in data])

    def model(y, mask):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean).mask(mask), obs=y)

    found = jc.evidence_many(KEY, lambda y, mask: jc.from_numpyro(model, None, (y, mask)), data)
    assert_all_right(found, [truth(y) for y in data])


@pytest.mark.slow
def test_a_data_set_unlike_the_pilots_gets_a_dearer_pass():
    def peaks(x, count):
        """A normal, times waves whose mean is 1 to within exp(-count ** 2 / 2)."""
        waves = 400 * jnp.cos(count * x) - np.log(np.i0(400))
        return norm.logpdf(x) + jnp.where(count > 0, waves, 0)

    def build(count):
        return jc.from_logdensity(peaks, 0.1, (count,), prior_sampler=jax.random.normal)

    counts = np.where(np.arange(16) == 2, 10.0, 0.0)
    found = jc.evidence_many(KEY, build, counts)
    assert_all_right(found, np.zeros(16))
    assert found.diagnostics["num_passes"][2] > 1 == np.median(found.diagnostics["num_passes"])


def test_a_density_on_the_host_runs_in_a_loop():
    def build(y):
        draws = np.random.default_rng(0).normal(y.sum() / 7, 7**-0.5, (2000, 1))
        return jc.from_callable(
            lambda x: -(x[0] ** 2 + np.sum((y - x[0]) ** 2) + 7 * np.log(2 * np.pi)) / 2, draws
        )

    found = jc.evidence_many(KEY, build, DATA[:2], batch_size=2)
    assert_all_right(found, [truth(y) for y in DATA[:2]])


def test_a_checkpoint_resumes_and_refuses_other_data(results, tmp_path):
    finished = []

    def stop(count):
        finished.append(count)
        if len(finished) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jc.evidence_many(KEY, build, DATA, checkpoint=tmp_path, progress=stop)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    assert len(before) == 5
    found = jc.evidence_many(KEY, build, DATA, checkpoint=tmp_path)
    np.testing.assert_array_equal(found.log_evidence, results.log_evidence)
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    with pytest.raises(ValueError, match="other data"):
        jc.evidence_many(KEY, build, DATA[::-1], checkpoint=tmp_path)


@pytest.mark.slow
def test_compiled_batches_agree_with_the_loop_and_resume(results, tmp_path):
    data = np.concatenate([DATA, np.full((1, 6), np.nan)])
    for _ in range(2):
        with pytest.warns(jc.EvidenceWarning, match=r"index 12\) are unusable"):
            found = jc.evidence_many(KEY, build, data, batch_size=5, checkpoint=tmp_path)
        assert_all_right(found, [*map(truth, DATA), np.nan], slice(12))
    assert len(list(tmp_path.glob("*pass-1/batches/*.npz"))) in (1, 2, 3)
    gaps = found.log_evidence[:12] - results.log_evidence
    assert (abs(gaps) < 4 * np.hypot(found.std_error[:12], results.std_error)).all()


def test_a_model_with_no_parameters_has_its_exact_evidence():
    def model(y):
        numpyro.sample("y", dist.Normal(), obs=y)

    found = jc.evidence_many(KEY, lambda y: jc.from_numpyro(model, None, (y,)), DATA, batch_size=5)
    np.testing.assert_allclose(found.log_evidence, stats.norm.logpdf(DATA).sum(axis=1))


def test_tables_run_in_a_loop_and_can_be_checkpointed(tmp_path):
    tables = [pandas.DataFrame({"y": y}) for y in DATA[:2]]
    found = jc.evidence_many(
        KEY, lambda table: build(table.y.to_numpy()), tables, batch_size=2, checkpoint=tmp_path
    )
    assert_all_right(found, [truth(y) for y in DATA[:2]])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((build, []), ValueError, "empty list"),
        ((build, {"y": DATA, "x": DATA[0]}), ValueError, r"leading axis.*\['x'\] has shape \(6,\)"),
        ((build, DATA * np.nan), ValueError, "No data set is usable"),
        ((build, DATA, -1), ValueError, "target_error"),
        ((DATA, build), TypeError, "must be a function"),
        ((np.sum, DATA), TypeError, "must return a Posterior"),
        ((masked, [(DATA[0], DATA[0]), (DATA[0, :2], DATA[0, :3])]), ValueError, "One mask"),
    ],
)
def test_bad_input_is_explained(arguments, error, words):
    with pytest.raises(error, match=words):
        jc.evidence_many(KEY, *arguments)
