"""A multimodal posterior whose priors are independent, so that every sampler can take it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpyro


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    priors: dict[str, Any]  # NumPyro distributions
    log_likelihood: Callable[..., Any]  # of the sites, by name
    modes: Sequence[dict[str, Any]]  # where chains start: the seeds take these in turn
    truths: Callable[[], tuple[float, float]]  # by two methods

    def model(self) -> None:
        sites = {name: numpyro.sample(name, prior) for name, prior in self.priors.items()}
        numpyro.factor("likelihood", self.log_likelihood(**sites))
