import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcopula as jc
from jaxcopula._estimators.replicate.batches import choose_batch_size
from jaxcopula._estimators.replicate.task import Task
from jaxcopula._results.evidence import announce
from jaxcopula._runtime.checks import Check
from tests.problems import assert_nothing_compiles

KEY = jax.random.key(7)


def uniform(key):
    return jax.random.uniform(key)


@functools.cache
def one_by_one(count):
    return np.array([uniform(jax.random.fold_in(KEY, index)) for index in range(count)])


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(count=st.integers(1, 23), batch_size=st.sampled_from([None, 1, 4, 100]))
def test_a_replicate_depends_only_on_the_key_and_its_index(count, batch_size):
    results = jc.replicate(KEY, uniform, count, batch_size)
    np.testing.assert_array_equal(results, one_by_one(23)[:count])


def test_a_generator_whose_output_depends_on_batching_is_made_independent_of_it():
    key = jax.random.key(0, impl="rbg")
    np.testing.assert_array_equal(*(jc.replicate(key, uniform, 4, size) for size in (1, 4)))


def test_any_pytree_is_stacked_with_its_dtypes():
    def fn(key):
        return {"key": key, "rest": (jnp.ones((2, 0), jnp.float32), None, True, jnp.int8(3))}

    results = jc.replicate(KEY, fn, 5, 2)
    assert results["key"][3] == jax.random.fold_in(KEY, 3)
    assert [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(results["rest"])] == [
        ((5, 2, 0), jnp.float32),
        ((5,), bool),
        ((5,), jnp.int8),
    ]


def test_new_data_do_not_compile_again_as_arguments_or_in_a_new_closure():
    def run(scale, shift):
        return jc.replicate(KEY, lambda key, scale: scale * uniform(key) + shift, 5, args=(scale,))

    expected = 3 * one_by_one(23)[:5, None] + np.ones(2)
    run(2.0, np.zeros(2))
    with assert_nothing_compiles():
        np.testing.assert_allclose(run(3.0, np.ones(2)), expected)


def test_a_new_value_of_an_outside_variable_is_noticed():
    def fn(key):
        return scale * uniform(key)

    scale = 2.0
    first = jc.replicate(KEY, fn, 2)
    scale = 4.0
    np.testing.assert_allclose(jc.replicate(KEY, fn, 2), 2 * first)


def test_it_works_inside_jit():
    results = jax.jit(lambda scale: jc.replicate(KEY, lambda key: scale * uniform(key), 4, 2))(2.0)
    np.testing.assert_allclose(results, 2 * one_by_one(23)[:4])


def test_batches_are_sized_to_memory_whatever_the_number_of_replicates():
    def batch_size(elements, count):
        task = Task.freeze(lambda key: jax.random.uniform(key, (elements,)).sum(), KEY, ())
        return choose_batch_size(task, count, checkpointed=False)

    assert batch_size(10**8, 10**6) == 1
    assert 1 < batch_size(10**4, 10**9) <= 2**24 // (8 * 10**4)


def test_progress_counts_every_replicate_once():
    counts = []
    jc.replicate(KEY, uniform, 23, 4, progress=counts.append)
    assert sum(counts) == 23


def test_a_terminal_shows_a_bar_on_standard_error(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    jc.replicate(KEY, uniform, 23, 4)
    printed = capsys.readouterr()
    assert "23/23" in printed.err and not printed.out


def test_a_failed_replicate_is_named_and_spoils_no_other():
    expected = one_by_one(23)
    worst = expected.argmax()

    def fn(key):
        return {"x": jnp.where(uniform(key) == expected[worst], jnp.nan, uniform(key))}

    with pytest.warns(jc.EvidenceWarning, match=rf"1 of 23 .*index {worst}\).*\['x'\] is NaN"):
        results = jc.replicate(KEY, fn, 23, 4)
    np.testing.assert_array_equal(results["x"], np.where(np.arange(23) == worst, np.nan, expected))


def test_evidence_fails_by_its_verdict_and_not_by_an_unknown_standard_error():
    def fn(key, limit):
        return announce("test", uniform(key), None, Check("high", "").fires(uniform(key) > limit))

    with warnings.catch_warnings(action="error", category=jc.EvidenceWarning):
        assert np.isnan(jc.replicate(KEY, fn, 23, 4, args=(2.0,)).std_error).all()
    high = one_by_one(23) > 0.5
    with pytest.warns(jc.EvidenceWarning, match=f"{high.sum()} of 23 .* not reliable"):
        results = jc.replicate(KEY, fn, 23, 4, args=(0.5,))
    np.testing.assert_array_equal(results.reliable, ~high)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, uniform, 3), TypeError, "single JAX random key"),
        ((KEY[None], uniform, 3), TypeError, "single JAX random key"),
        ((KEY, 3, uniform), TypeError, "`fn` must be a function"),
        ((KEY, uniform, 0), ValueError, "`num_replicates` must be .* at least 1"),
        ((KEY, uniform, 2.5), TypeError, "whole number"),
        ((KEY, uniform, 2**40), ValueError, "at most"),
        ((KEY, uniform, 3, -1), ValueError, "`batch_size` must be .* at least 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jc.replicate(*arguments)
