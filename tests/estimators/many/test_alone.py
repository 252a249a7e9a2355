"""A data set's result is that of `build` on it alone, however the data are padded or batched.

Most of the models have no parameters, so their evidence is exact and their programs are small.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from tests.estimators.many.test_many import DATA, assert_all_right, masked, truth
from tests.problems import KEY

RAGGED = [y[:length] for y, length in zip(DATA, [6, 2, 5, 3], strict=False)]


def standard(y, mask=True):
    return jc.from_logdensity(lambda _, y, mask: norm.logpdf(y).sum(where=mask), (), (y, mask))


def assert_standard(results, data):
    assert results.reliable.all()
    np.testing.assert_allclose(results.log_evidence, [stats.norm.logpdf(y).sum() for y in data])


@pytest.mark.parametrize(
    ("build", "seen"),
    [
        (lambda y, mask: masked(y - y.mean(), mask), lambda y: y - y.mean()),
        (lambda y, mask: masked(y, np.ones(len(y), bool)), lambda y: y),
    ],
    ids=["centred", "mask unused"],
)
def test_padding_does_not_leak_into_the_model(build, seen):
    assert_all_right(jc.evidence_many(KEY, build, RAGGED), [truth(seen(y)) for y in RAGGED])


def test_padding_that_leaks_into_one_data_set_of_many():
    def build(data, mask):
        return standard(data["y"] - data["is_centred"] * data["y"].mean(), mask)

    rng = np.random.default_rng(2)
    data = [{"y": rng.normal(size=3 + i % 2), "is_centred": i == 22} for i in range(40)]
    seen = [x["y"] - x["is_centred"] * x["y"].mean() for x in data]
    assert_standard(jc.evidence_many(KEY, build, data), seen)


def test_a_build_that_needs_the_padding_keeps_it():
    trend = np.arange(6.0)
    found = jc.evidence_many(KEY, lambda y, mask: standard(y - trend, mask), RAGGED)
    assert_standard(found, [y - trend[: len(y)] for y in RAGGED])


@pytest.mark.parametrize("arrange", [lambda x: x, list, lambda x: [x[0], x[1, :4]]])
def test_a_masked_array_keeps_its_mask(arrange):
    data = arrange(np.ma.masked_greater(DATA[:3], 0.3))
    found = jc.evidence_many(KEY, lambda y, mask: standard(y.data, ~y.mask & mask), data)
    assert_standard(found, [y.compressed() for y in data])


def test_a_series_keeps_its_own_methods():
    data = [pandas.Series(y) for y in DATA[:2]]
    found = jc.evidence_many(KEY, lambda y: standard(np.asarray(y / y.std())), data)
    assert_standard(found, [y / y.std(ddof=1) for y in DATA[:2]])


def test_stacking_keeps_each_dtype():
    data = [np.array([2**60, 2**60 + 1]), np.array([0.5, 2.5])]
    assert_standard(jc.evidence_many(KEY, lambda t: standard(t - t[0]), data), [[0, 1], [0, 2]])


def test_the_data_may_be_called_mask():
    assert_standard(jc.evidence_many(KEY, lambda mask: standard(mask), DATA), DATA)


def test_build_may_overwrite_its_data():
    def build(y):
        y -= 1
        return standard(y)

    data = DATA.copy()
    assert_standard(jc.evidence_many(KEY, build, data), DATA - 1)
    np.testing.assert_array_equal(data, DATA)


@pytest.mark.parametrize("batch_size", [None, 4])
def test_large_offsets_survive_default_settings(batch_size, tmp_path):
    times = 1.6e9 + DATA
    with jax.enable_x64(False):
        found = jc.evidence_many(KEY, lambda t: standard(t - t[0]), times, batch_size=batch_size)
        jc.save(tmp_path / "results.json", found)
        third = jax.tree.map(lambda x: x[3], jc.load(tmp_path / "results.json"))
        assert float(third.log_evidence) == float(found.log_evidence[3])
        assert jc.compare_group({"a": found, "b": found}).reliable
    assert_standard(found, times - times[:, :1])


def test_numpy_random_numbers_are_not_shared_by_a_batch():
    rng = np.random.default_rng(0)
    found = jc.evidence_many(KEY, lambda y: standard(y + rng.normal()), np.zeros(5), batch_size=5)
    assert len(set(found.log_evidence)) == 5


def test_one_data_set_on_which_numpy_and_jax_differ():
    data = np.ones((40, 2), np.int32)
    data[17] = 2**30, 2**30 + 1  # JAX takes their mean in float32

    found = jc.evidence_many(KEY, lambda y: standard(y - y.mean()), data, batch_size=8)
    assert_standard(found, data - data.mean(axis=1, keepdims=True))


def products_in(folder):
    lines = (x for path in folder.iterdir() for x in path.read_text().splitlines())
    return [line for line in lines if "stablehlo.dot_general" in line]


@pytest.fixture
def programs(tmp_path):
    """A folder of every program that is lowered."""
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_dump_ir_to", "")


@pytest.mark.parametrize(
    "run",
    [
        lambda x: jc.evidence_many(KEY, lambda y: standard(x @ y), jnp.ones((3, 7)), batch_size=3),
        lambda x: jc.replicate(KEY, lambda key: x @ jax.random.normal(key, (7,)), 3),
    ],
    ids=["evidence_many", "replicate"],
)
def test_products_are_at_full_precision(run, programs):
    with jax.enable_x64(False):
        run(np.eye(7, dtype=np.float32))
    assert (products := products_in(programs))
    assert all("HIGHEST" in line for line in products)
