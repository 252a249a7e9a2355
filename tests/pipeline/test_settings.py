"""JAX's own settings, and the interpreter, change no result."""

import jax
import numpy as np
import pytest

import jaxcopula as jc
from tests.problems import KEY, Problem, assert_right

SETTINGS = {
    "a mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("all",))),
    "debug_nans": lambda: jax.debug_nans(True),
    "no rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "strict dtypes": lambda: jax.numpy_dtype_promotion("strict"),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_evidence_under_a_setting(name):
    with SETTINGS[name]():
        result = jc.evidence(KEY, Problem(log_evidence=3.0).posterior())
        comparison = jc.compare({"one": result, "other": 3 + np.log(3)})
    assert_right(result, 3)
    assert comparison["one"]["probability"] == pytest.approx(0.25)
