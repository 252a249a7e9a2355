"""JAX's own settings, and the interpreter, change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcopula as jc
from jaxcopula._runtime import staging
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


def test_a_users_function_is_never_interpreted(monkeypatch):
    def log_density(x):
        return jnp.sum(norm.logpdf(x * jnp.full(2, 4.0).at[0].apply(jnp.sqrt)))

    seen, program = [], staging._program
    monkeypatch.setattr(staging, "_program", lambda x: seen.append(str(x.jaxpr)) or program(x))
    result = jc.laplace(jc.from_logdensity(log_density, np.ones(2)))
    assert_right(result, -np.log(8), bias=1e-9)
    assert seen and not any("scatter[" in text for text in seen)
