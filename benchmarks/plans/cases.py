"""A plan from one data set, on others under `jit(vmap(...))`, beside plain calls."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

import jaxcopula as jc
from benchmarks.case import Case, Series
from benchmarks.plans.routes import ROUTES, Route
from benchmarks.store import Store

STORE = Store("plans")
_FIRST_UNSUITED = 100
_CAN_BE_UNSUITED = ("mixture", "curved ridges", "no draws")
_SHORT = ("mixture", "no draws")


@functools.cache
def route(name: str) -> Route:
    return ROUTES[name]()


def data_set(name: str, seed: int, is_suited: bool = True) -> tuple[Any, float]:
    """Return the data, with any draws, and their log evidence. The plan's own has the seed 0."""

    def make() -> bytes:
        with jax.enable_x64(True):
            data = jax.device_get((chosen.simulate if is_suited else chosen.unsuited)(seed))
            return pickle.dumps((data, chosen.truth(data)))

    chosen, label = route(name), f"{seed}{'' if is_suited else '.unsuited'}.pickle"
    return pickle.loads(STORE.contents(name, label, make))


@functools.cache
def planned(name: str) -> Callable[[Array, Any], jc.Evidence]:
    """Return a pure function of a key and a data set."""
    build = route(name).build
    plan = jc.plan(jax.random.key(0), build(data_set(name, 0)[0]))
    return lambda key, data: jc.evidence(key, build(data), plan=plan)


@functools.cache
def _compiled(name: str) -> Callable[..., jc.Evidence]:
    return jax.jit(jax.vmap(planned(name)))


def _as_a_batch(name: str, key: Array, data: Any) -> jc.Evidence:
    results = _compiled(name)(*jax.tree.map(lambda x: x[None], (key, data)))
    return jax.tree.map(lambda x: x[0], jax.device_get(results))


def case(name: str, kind: str, seed: int) -> Case:
    is_suited = kind != "unsuited"
    data, truth = data_set(name, seed + (1 if is_suited else _FIRST_UNSUITED), is_suited)
    if kind == "plain":
        return Case(name, kind, True, functools.partial(route(name).build, data), truth)
    estimator = functools.partial(_as_a_batch, name)
    return Case(name, kind, is_suited, lambda: data, truth, estimator=estimator)


CATALOGUE = [
    Series(name, kind, functools.partial(case, name, kind), count, range(short * (name in _SHORT)))
    for name in ROUTES
    for kind, count, short in [("plain", 20, 0), ("planned", 20, 3), ("unsuited", 4, 1)]
    if kind != "unsuited" or name in _CAN_BE_UNSUITED
]
