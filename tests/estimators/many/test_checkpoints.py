"""A checkpoint gives back this model's results, and never another's."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcopula as jc
from tests.estimators.many import stored
from tests.estimators.many.test_many import DATA, assert_all_right, truth
from tests.problems import KEY

RELEASED = Path(__file__).with_name("checkpoints_of_6ba569f")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def clipped(limit):
    """Only the data set with the largest value feels a limit just below that."""
    return lambda y: jc.from_logdensity(lambda _, y: -jax.numpy.minimum(y, limit).sum(), (), (y,))


def called_back(limit):
    def density(_, y):
        kind = jax.ShapeDtypeStruct((), y.dtype)
        on_host = lambda y: -np.minimum(y, limit).sum()  # noqa: E731
        return jax.pure_callback(on_host, kind, y, vmap_method="sequential")

    return lambda y: jc.from_logdensity(density, (), (y,))


@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.parametrize("model", [clipped, called_back])
def test_an_edit_that_only_one_data_set_feels(model, batch_size, tmp_path):
    def run(limit):
        found = jc.evidence_many(
            KEY, model(limit), DATA, batch_size=batch_size, checkpoint=tmp_path
        )
        np.testing.assert_allclose(found.log_evidence, -np.minimum(DATA, limit).sum(axis=1))
        return contents(tmp_path)

    first, second = run(99.0), run(DATA.max() - 1e-3)
    assert second.items() > first.items()
    assert run(99.0) == run(DATA.max() - 1e-3) == second  # both are read back


@pytest.mark.slow
def test_an_edited_density_on_the_host(tmp_path):
    def run(extra):
        def build(mean):
            draws = np.random.default_rng(0).normal(mean, 1, (1000, 1))
            return jc.from_callable(lambda x: stats.norm.logpdf(x[0], mean) + extra * mean, draws)

        found = jc.evidence_many(KEY, build, np.arange(2.0), checkpoint=tmp_path)
        assert_all_right(found, [0, extra])
        return contents(tmp_path)

    first, second = run(0), run(0.5)
    assert second.items() > first.items() and run(0) == second


@pytest.fixture
def released(tmp_path):
    with jax.enable_x64(False):
        yield shutil.copytree(RELEASED, tmp_path / "copy")


@pytest.mark.parametrize(
    "call", [stored.loop, stored.padded, pytest.param(stored.batches, marks=pytest.mark.slow)]
)
def test_a_released_checkpoint_gives_its_results_but_not_to_another_model(call, released):
    before, expected = contents(released), jc.load(released / f"{call.__name__}.json")
    found = call(released / call.__name__)
    np.testing.assert_array_equal(found.log_evidence, expected.log_evidence)
    np.testing.assert_array_equal(found.std_error, expected.std_error)
    with pytest.warns(jc.EvidenceWarning, match="no summary.*checkpoint of version 0.2.0"):
        assert found.summary()["mean"].isna().tolist() == [True] * len(found.reliable)
    if call is not stored.padded:
        assert_all_right(call(released / call.__name__, 3.0), [truth(y, 3) for y in stored.DATA])
    assert contents(released).items() >= before.items()


def test_an_unfinished_released_checkpoint_is_finished(released):
    max((released / "loop").rglob("*.npz")).unlink()
    found, expected = stored.loop(released / "loop"), jc.load(released / "loop.json")
    np.testing.assert_array_equal(found.log_evidence[:3], expected.log_evidence[:3])
    assert_all_right(found, [truth(y, 2) for y in stored.DATA])


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="its normals round differently")
def test_a_released_study_has_the_same_data_and_results(released):
    before, study = contents(released), stored.study(released / "study")
    expected = jc.load(released / "study.json")
    np.testing.assert_array_equal(study.results.log_evidence, expected.log_evidence)
    assert contents(released).items() >= before.items()


@pytest.mark.parametrize(
    "call",
    [
        stored.loop,
        stored.study,
        lambda url: jc.replicate(KEY, jax.random.normal, 2, checkpoint=url),
        jc.load_replicates,
        jc.keep_compilations,
    ],
)
def test_a_url_does_not_become_a_local_folder(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="is a URL"):
        call("bucket://name/run")
    assert not list(tmp_path.iterdir())
