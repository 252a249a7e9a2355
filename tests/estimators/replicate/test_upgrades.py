"""A checkpoint resumes whenever the function still gives its results, and only then."""

import shutil
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopula as jc
from jaxcopula._estimators.replicate import agreement
from jaxcopula._estimators.replicate.layout import Slot
from jaxcopula._results.evidence import announce
from jaxcopula._runtime.checks import Check, Findings
from tests.estimators.replicate import stored
from tests.estimators.replicate.stored import KEY
from tests.estimators.replicate.test_checkpoint import (
    assert_refused_and_untouched,
    contents,
    run,
    scaled,
)


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).with_name("checkpoints_of_0.1.0"), tmp_path / "copy")


def resume(folder, fn, count, batch_size, args=()):
    """The results, and how many of them came from the folder, whose files must stay as they are."""
    before, steps = contents(folder), []
    options = {"args": args, "checkpoint": folder, "progress": steps.append}
    results = jc.replicate(KEY, fn, count, batch_size, **options)
    assert contents(folder).items() >= before.items()
    return results, steps[0]


def assert_refused(folder, *arguments):
    before = contents(folder)
    with pytest.raises(ValueError, match="another function"):
        resume(folder, *arguments)
    assert contents(folder) == before


def test_plain_results_of_the_first_release(released):
    folder = released / "plain"
    assert_refused(folder, lambda key: stored.plain(key) | {"x": jnp.zeros(2)}, 14, 7)
    assert_refused(folder, lambda key: stored.plain(key)["x"], 14, 7)
    results, num_stored = resume(folder, stored.plain, 14, 7)
    assert num_stored == 12
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(14))
    assert (results["more"][0] == keys).all()
    np.testing.assert_allclose(results["x"], jax.vmap(stored.plain)(keys)["x"])
    np.testing.assert_array_equal(jc.load_replicates(folder)["x"], results["x"])
    assert resume(folder, stored.plain, 14, 7)[1] == 14


def test_an_evidence_of_the_first_release_keeps_its_diagnostics_and_its_fit(released):
    folder = released / "quick_fit"
    assert_refused(folder, stored.quick_fit(1.001), 6, 4)
    (fits, _), num_stored = resume(folder, stored.quick_fit(1), 6, 4)
    assert num_stored == 4
    fresh, _ = jc.replicate(KEY, stored.quick_fit(1), 6, 4)
    for name in ("rhat", "num_draws", "rounding_error"):
        np.testing.assert_allclose(fits.diagnostics[name], fresh.diagnostics[name])
    jax.tree.map(np.testing.assert_allclose, fits.approximation, fresh.approximation)
    np.testing.assert_array_equal(jc.load_replicates(folder)[0].log_evidence, fits.log_evidence)


@pytest.mark.slow
def test_the_noise_of_training_is_allowed_for_but_not_another_prior(released):
    folder = released / "trained_fit"
    first_number = jc.load_replicates(folder)[0]
    assert_refused(folder, stored.trained_fit(1.1), 5, 1)
    results, num_stored = resume(folder, stored.trained_fit(1), 5, 1)
    assert num_stored == 4
    np.testing.assert_array_equal(results["number"][:4], first_number)


@pytest.fixture
def format_2(tmp_path):
    return shutil.copytree(Path(__file__).with_name("checkpoints_of_format_2"), tmp_path / "copy")


def test_format_2_resumes_but_not_for_a_function_that_had_the_same_digest(format_2):
    assert_refused(format_2 / "less_one", stored.less_k, 6, 2, stored.COUNTS)
    results, num_stored = resume(format_2 / "less_one", stored.less_one, 6, 2, stored.COUNTS)
    assert num_stored == 4
    expected = [11 * jax.random.uniform(jax.random.fold_in(KEY, index)) for index in range(6)]
    np.testing.assert_allclose(results, expected)


def test_an_evidence_in_format_2_resumes(format_2):
    before, _ = jc.load_replicates(format_2 / "quick_fit")
    (fits, _), num_stored = resume(format_2 / "quick_fit", stored.quick_fit(1), 6, 4)
    assert num_stored == 4
    np.testing.assert_array_equal(fits.log_evidence[:4], before.log_evidence)


def test_a_study_of_the_first_release(released):
    (folder,) = (path.parent for path in (released / "study").rglob("checkpoint.json"))
    before, estimates = contents(folder), jc.load_replicates(folder)[0]
    (row,) = stored.study(released / "study", 3)
    assert row.mean == estimates.mean()
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("shift", "noise", "agrees"), [(0, 0.01, True), (0.05, 0.01, False), (0, 0.5, False)]
)
def test_a_bare_trained_number_may_move_by_small_noise_only(shift, noise, agrees):
    rng = np.random.default_rng(0)
    slot, before = Slot((), np.dtype(float), (), None), rng.normal(-100, 5, 8)
    after = before + rng.normal(shift, noise, 8)
    assert agreement._beyond_noise(slot, before, after, None).any() != agrees


def test_the_same_results_from_other_code_resume(tmp_path):
    first, steps = run(tmp_path), []
    rewritten = lambda key, scale: jnp.exp(jnp.log(scaled(key, scale)))  # noqa: E731
    np.testing.assert_array_equal(run(tmp_path, 8, fn=rewritten, progress=steps.append)[:6], first)
    assert steps[0] == 6


def test_an_upgrade_may_round_args_differently_but_not_change_them(tmp_path):
    def upgraded(key, scale):
        return scaled(key, scale) + 0.0 * scale

    first = run(tmp_path)
    assert_refused_and_untouched(tmp_path, "other `args`", fn=upgraded, scale=2.001)
    np.testing.assert_array_equal(run(tmp_path, 8, fn=upgraded, scale=2 + 1e-15)[:6], first)
    assert len(jc.load_replicates(tmp_path)) == 8


def test_a_changed_attribute_is_another_function(tmp_path):
    config = types.SimpleNamespace(effect=0.0)

    def fn(key, scale):
        return config.effect + scaled(key, scale)

    run(tmp_path, fn=fn)
    config.effect = 5.0
    assert_refused_and_untouched(
        tmp_path, r"another function, as result of replicate \d was", fn=fn
    )


@pytest.mark.parametrize(
    "outcome",
    [
        lambda x, level: x < level,
        lambda x, level: (x, x < level),
        lambda x, level: jnp.maximum(x, level - 0.05),
    ],
    ids=["a rare event", "beside a number that is unchanged", "a limit that seldom binds"],
)
def test_a_function_that_agrees_on_most_replicates_is_refused(tmp_path, outcome):
    def at(level):
        level = jnp.asarray(level)
        return lambda key, scale: outcome(jax.random.uniform(key), level)

    run(tmp_path, 500, 50, fn=at(0.05))
    assert_refused_and_untouched(
        tmp_path, "another function", count=500, batch_size=50, fn=at(0.07)
    )


def test_a_changed_callback_is_another_function(tmp_path):
    def calling(function):
        kind = jax.ShapeDtypeStruct((), float)
        return lambda *inputs: jax.pure_callback(
            function, kind, scaled(*inputs), vmap_method="expand_dims"
        )

    run(tmp_path, fn=calling(lambda x: x))
    assert_refused_and_untouched(tmp_path, "another function", fn=calling(lambda x: -x))


def test_another_function_is_refused_when_the_first_part_is_missing(tmp_path):
    run(tmp_path)
    min(tmp_path.glob("*.npz")).unlink()
    assert_refused_and_untouched(tmp_path, "another function", fn=lambda *x: -scaled(*x))


def test_a_later_version_may_add_diagnostics_and_change_the_fit(tmp_path):
    def version(size, **more):
        def fn(key, scale):
            x = scaled(key, scale)
            findings = Check("high", "").fires(x > 9, twice=2 * x)
            findings |= Findings({name: value * x for name, value in more.items()})
            return announce("test", x, x / 10, findings, approximation=jnp.full(size, x))

        return fn

    run(tmp_path, fn=version(2))
    later = run(tmp_path, 8, fn=version(3, thrice=3.0))
    for results in (later, jc.load_replicates(tmp_path)):
        x = results.log_evidence
        np.testing.assert_allclose(results.diagnostics["twice"], 2 * x)
        np.testing.assert_allclose(results.diagnostics["thrice"], [np.nan] * 6 + [*(3 * x[6:])])
        assert results.approximation is None
