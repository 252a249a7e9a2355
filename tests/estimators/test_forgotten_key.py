import pytest

import jaxcopula as jc
from tests.problems import FROM_DRAWS, Problem


@pytest.mark.parametrize("method", FROM_DRAWS)
def test_a_forgotten_key_is_named(method):
    posterior, message = Problem().posterior(), rf"key comes first: jc\.{method}\(key, posterior\)"
    with pytest.raises(TypeError, match=message):
        getattr(jc, method)(posterior)
    with pytest.raises(TypeError, match=message):
        getattr(jc, method)(posterior=posterior)
