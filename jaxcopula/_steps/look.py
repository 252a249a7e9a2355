"""Before any fit: chains that hold no mass, symmetries, and peaks beyond the draws."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._modes.chains import empty_chains
from jaxcopula._modes.scout import BATCH, MAX_SHAPED_DIMENSION, Effort, Scouting, scout
from jaxcopula._numerics.staging import light
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.prior import flat_rows, prior_draws
from jaxcopula._posterior.screening import draws_needed
from jaxcopula._structure.probe import Probe
from jaxcopula._symmetry.copies import Copies, find_copies
from jaxcopula._symmetry.moves import Space

_MOST_FOR_SYMMETRIES = 4000
_LEAST_FOR_SYMMETRIES, _LEAST_FOR_CLIMBING = 1000, 3000
_PRIOR_DRAWS = 1024
_MOST_GIVEN = 1024
_SMALL_BATCH_DIMENSION = 2000


class Lookout:
    """A posterior on the host, with one generator and one count of evaluations for all searches."""

    def __init__(self, key: Array, posterior: Posterior) -> None:
        self.posterior, dimension = posterior, len(posterior.start)
        self.batch = BATCH if dimension <= _SMALL_BATCH_DIMENSION else BATCH // 4
        self.probe = Probe(posterior.target)
        self._key, seed = _split(key)
        self.rng = np.random.default_rng(np.asarray(seed))

    def copies(self, chains: np.ndarray, allowance: int = _MOST_FOR_SYMMETRIES) -> Copies | None:
        space = Space(self.probe, self.posterior.coordinates, chains[0, 0], self.batch)
        return find_copies(space, chains, allowance)

    def scout(
        self, chains: np.ndarray, copies: Copies | None, effort: Effort, given: Any = ()
    ) -> Scouting | None:
        """The masses of the peaks are those of the folded density."""
        prior, blank = self.posterior.prior, chains[0, :0]
        starts = blank if prior.starts is None else self._flat(prior.starts)[:_MOST_GIVEN]
        starts = np.concatenate(
            [starts, np.reshape(given, (-1, blank.shape[1]))], dtype=blank.dtype
        )
        starts = starts[np.isfinite(starts).all(axis=1)]
        gather = copies and functools.partial(copies.gather, rng=self.rng)
        effort = effort._replace(
            allowance=effort.allowance * (1 + len(starts) // effort.num_starts)
        )
        from_prior = self.prior_rows if prior.is_known else blank
        found = scout(self.rng, self.probe, chains, from_prior, starts, gather, effort)
        if found is None or found.peaks is None or copies is None:
            return found
        weights = Probe(copies.fold(blank.dtype)).log_densities(found.peaks.points)
        return found._replace(
            peaks=found.peaks._replace(log_masses=found.peaks.log_masses + weights)
        )

    @functools.cached_property
    def prior_rows(self) -> np.ndarray:
        posterior = self.posterior
        count = _PRIOR_DRAWS if len(posterior.start) <= MAX_SHAPED_DIMENSION else self.batch
        rows = prior_draws(self._key, posterior.prior, posterior.coordinates, count)
        return np.asarray(rows, posterior.start.dtype)

    def _flat(self, positions: Any) -> np.ndarray:
        return np.asarray(flat_rows(self.posterior.coordinates, positions))


class Sights(NamedTuple):
    posterior: Posterior  # without its empty chains, and with its copies folded into one
    findings: Findings = Findings()
    lookout: Lookout | None = None
    scouting: Scouting | None = None

    @property
    def num_evaluations(self) -> int:
        return self.lookout.probe.num_gradients if self.lookout else 0


def look(key: Array, posterior: Posterior, allowance: int) -> Sights:
    """`allowance` is in evaluations, and is zero inside `jit` and `vmap`."""
    if allowance < _LEAST_FOR_SYMMETRIES:
        return Sights(posterior)
    lookout = Lookout(key, posterior)
    chains = np.asarray(posterior.draws)
    kept, findings = _without_empty_chains(lookout.probe, chains, allowance)
    left = allowance - lookout.probe.num_gradients
    copies = lookout.copies(kept, min(_MOST_FOR_SYMMETRIES, left))
    if copies is not None:
        target = copies.fold(chains.dtype).applied_to(posterior.target)
        posterior = dataclasses.replace(posterior, target=target)
        kept, findings = copies.gather(kept, lookout.rng), findings | counted(copies)
    if kept is not chains:
        posterior = dataclasses.replace(posterior, draws=jax.device_put(kept))

    effort = Effort(lookout.batch, allowance - lookout.probe.num_gradients)
    # Empty chains are climbed from too, in case their mass was misjudged.
    given = chains[:, -1] if len(kept) < len(chains) else ()
    affordable = effort.allowance >= _LEAST_FOR_CLIMBING
    scouting = lookout.scout(kept, copies, effort, given) if affordable else None
    num_starts = len(scouting.climbs.arrived) if scouting else 0
    costs = {"num_starts": num_starts, "num_search_evaluations": lookout.probe.num_gradients}
    return Sights(posterior, findings | Findings(costs), lookout, scouting)


def counted(copies: Copies) -> Findings:
    text = (
        f"The density is symmetric in {copies.describe()}, so a mode has up to {copies.number:,} "
        f"copies. The estimate includes them all: do not add log {copies.number:,} = "
        f"{math.log(copies.number):.2f} to it."
    )
    return Check.literal("symmetric", text, Severity.NOTE).fires(
        np.True_, log_num_copies=math.log(copies.number)
    )


def _without_empty_chains(
    probe: Probe, chains: np.ndarray, allowance: int
) -> tuple[np.ndarray, Findings]:
    num_chains, length, dimension = chains.shape
    if num_chains == 1 or num_chains * 16 > allowance // 4:
        return chains, Findings()
    empty = empty_chains(probe, chains, allowance // 4)
    if not len(empty) or (num_chains - len(empty)) * length < draws_needed(dimension):
        return chains, Findings()
    one = len(empty) == 1
    text = (
        f"{'Chain' if one else 'Chains'} {', '.join(map(str, empty))} (counting from 0) "
        f"{'is' if one else 'are'} stuck where the posterior has next to no mass, and "
        f"{'was' if one else 'were'} set aside. Drop {'it' if one else 'them'} from your other "
        "summaries too."
    )
    findings = Check.literal("empty_chain", text, Severity.CAUTION).fires(np.True_)
    return np.delete(chains, empty, axis=0), findings


@light
def _split(key: Array) -> tuple[Array, Array]:
    own = jax.random.fold_in(key, 2**31 - 2)  # blocks of proposals count up from 0
    return own, jax.random.key_data(own)
