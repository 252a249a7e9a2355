"""Chains that hold no mass."""

import jax.numpy as jnp
import numpy as np

import jaxcopula as jc
from benchmarks.draws import sticky
from jaxcopula._structure.modes.chains import empty_chains
from jaxcopula._structure.probe import Probe


def empty(chains):
    target = jc.from_logdensity(lambda x: -jnp.sum(x**2) / 2, np.zeros(12)).target
    return empty_chains(Probe(target), chains, 5000).tolist()


def test_where_no_chain_has_moved_much_none_is_called_empty():
    rng = np.random.default_rng(0)
    assert empty(sticky(rng.normal(size=(4, 500, 12)), rng, 0.99)) == []


def test_a_chain_that_is_stuck_far_below_moving_ones_is_empty():
    chains = np.random.default_rng(0).normal(size=(4, 500, 12))
    chains[2] = 5
    assert empty(chains) == [2]
