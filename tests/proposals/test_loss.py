import jax
import numpy as np

from jaxcopula._proposals.flow.density import Shapes
from jaxcopula._proposals.flow.loss import loss, loss_gradient
from jaxcopula._structure.probe import Sample


def log_prob(weights, points):
    """A small flow with the same kinds of step as the real one."""
    bent, slopes = Shapes(weights[:3], weights[3:6]).forward(points)
    white = bent @ (np.eye(3) + jax.numpy.triu(weights[6:].reshape(3, 3), 1))
    return (jax.numpy.log(slopes) - white**2 / 2).sum(axis=1)


@jax.jit
def both_gradients(*inputs):
    return jax.grad(loss, argnums=1)(log_prob, *inputs), loss_gradient(log_prob, *inputs)


def test_the_quick_gradient_is_the_gradient_of_the_loss():
    rng = np.random.default_rng(0)
    for share_without_gradients in (0, 0.3, 1):
        points = np.log(rng.gamma(2, size=(64, 3)))
        gradients = 2 - np.exp(points)
        gradients[rng.random(64) < share_without_gradients] = np.nan
        batch = Sample(points, np.sum(2 * points - np.exp(points), axis=1), gradients)
        weights, colouring = 0.2 * rng.normal(size=15), np.triu(rng.uniform(0.5, 1, (3, 3)))
        exact, quick = both_gradients(weights, batch, colouring)
        assert np.linalg.norm(quick - exact) < 1e-4 * np.linalg.norm(exact)
