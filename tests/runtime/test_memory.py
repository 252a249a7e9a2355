"""A process that meets many models lets go of their compiled code before Linux would end it."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopula as jc
from jaxcopula._runtime import memory
from tests.problems import compilations


def laplace_of_normal(length):
    scales = np.linspace(1, 2, length)
    posterior = jc.from_logdensity(lambda x: -jnp.sum(x**2 / scales) / 2, np.ones(1))
    truth = np.log(2 * np.pi / np.sum(1 / scales)) / 2
    assert jc.laplace(posterior).log_evidence == pytest.approx(truth)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
def test_compiled_code_is_let_go_only_when_there_is_too_much(monkeypatch):
    laplace_of_normal(2)
    before = memory.num_mappings()
    laplace_of_normal(3)
    each = memory.num_mappings() - before
    with compilations() as compiled:
        laplace_of_normal(2)
    assert each > 0 and not compiled

    monkeypatch.setattr(memory, "_MOST_MAPPINGS", before + 2 * each)
    for length in range(4, 9):
        laplace_of_normal(length)
    assert memory.num_mappings() < before + 4 * each
