"""The density that the pipeline integrates: the user's own, or one with its funnel collapsed."""

from typing import Any, NamedTuple

from jaxcopula._model.target import Target


class Model(NamedTuple):
    target: Target
    chains: Any  # (chain, draw, dimension), or None if there are none of this density
    starts: Any  # rows from which the user wants the search to climb
    prior_rows: Any = None  # of a collapsed density, or rows that stand in for them
    has_one_mode: Any = True  # in the latent variables that were integrated out
