"""A function whose outside variables have changed is a new model, and no other is."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxcopula as jc
from jaxcopula._posterior.target import log_density

LEVEL = 1


def helper(x):
    return LEVEL + 0 * x


def reads_a_global(x):
    return helper(x)


class Model:
    def __init__(self):
        self.level, self.calls = np.array(1.0), 0

    def __call__(self, x):
        self.calls += 1
        return self.level + 0 * x


def value(function, *args):
    posterior = jc.from_logdensity(function, 0.0, args)
    return float(log_density(posterior.target, posterior.start))


def test_a_global_that_a_helper_reads(monkeypatch):
    functions = [reads_a_global, functools.partial(reads_a_global)]
    assert [value(function) for function in functions] == [1, 1]
    monkeypatch.setitem(globals(), "LEVEL", 2)
    assert [value(function) for function in functions] == [2, 2]


def test_a_closure_but_not_its_own_counter():
    data, calls = np.ones(3), 0

    def function(x):
        nonlocal calls
        calls += 1
        return jnp.sum(data + x)

    assert (value(function), value(function), calls) == (3, 3, 1)
    data = np.zeros(3)
    assert (value(function), calls) == (0, 2)


def test_an_attribute_but_not_its_own_counter():
    model = Model()
    assert (value(model), value(model), model.calls) == (1, 1, 1)
    model.level = np.array(2.0)
    assert value(model) == value(model.__call__) == 2


def test_refilling_a_buffer_does_not_change_a_posterior():
    data = np.ones(3)
    posterior = jc.from_logdensity(lambda x, data: jnp.sum(data + x), 0.0, (data,))
    data[:] = 0
    assert log_density(posterior.target, posterior.start) == 3
