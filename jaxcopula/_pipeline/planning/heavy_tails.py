"""The remedy for a heavy tail: the same posterior, in coordinates in which the tail is light."""

import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.sinh import with_light_tails
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import rows_from_prior

_NUM_PRIOR_DRAWS = 64


def compress_tails(key: Array, posterior: Posterior, strategy: Strategy) -> Posterior:
    """`strategy` is the one that found the tail.

    If it has a funnel, the latent variables stay as they are, and so do scales that it limits.
    """
    rows = rows_from_prior(key, posterior, _NUM_PRIOR_DRAWS)
    dimension, funnel = len(posterior.start), strategy.funnel
    chosen = np.full(dimension, funnel is None)
    if funnel is not None:
        chosen[np.asarray(funnel.hierarchy.shared)] = np.isinf(funnel.limits).all(axis=0)
    return with_light_tails(posterior, rows, chosen)
