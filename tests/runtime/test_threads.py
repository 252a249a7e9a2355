import itertools
import threading

import jax
import jax.numpy as jnp
import pytest

from jaxcopula._runtime import loops
from jaxcopula._runtime.threads import side_by_side


def test_items_run_at_once_and_under_the_callers_settings():
    meeting = threading.Barrier(2, timeout=60)

    def work(item):
        meeting.wait()
        return jnp.asarray(item)

    with jax.enable_x64(False):
        found = side_by_side(work, [1.0, 2.0])
    assert found == [1, 2] and {x.dtype.name for x in found} == {"float32"}


def test_an_interruption_stops_the_other_thread():
    steps = itertools.count()

    def work(is_interrupted):
        if is_interrupted:
            raise KeyboardInterrupt
        return loops.repeat_while(lambda _: next(steps) < 10**7, lambda state: state, 0)

    with pytest.raises(KeyboardInterrupt):
        side_by_side(work, [True, False])
    assert next(steps) < 10**7
