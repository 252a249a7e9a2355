"""The blocks from which users describe their sampler to `chib_jeliazkov`."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GibbsBlock:
    """Parameters that are drawn from their conditional distribution.

    `state` is the dict of all current values, latent variables included. A block may integrate
    out the variables of the blocks that directly follow it, which makes them one joint draw.

    Attributes:
        names: A key of the state, or several.
        sample: `sample(key, state, *args)` returns the new value, or for several names a tuple
            or dict of them.
        log_prob: `log_prob(state, *args)` is the log density from which `sample` draws, at the
            block's values in `state`. It must include its normalising constant. It may be left
            out inside a `CopulaBlock`.
    """

    names: str | Sequence[str] = dataclasses.field(metadata={"static": True})
    sample: Callable[..., Any]
    log_prob: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _normalise(self, ["sample"], ["log_prob"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MetropolisBlock:
    """Parameters that are updated by a Metropolis-Hastings step.

    Attributes:
        names: A key of the state, or several.
        log_target: `log_target(state, *args)` is the block's conditional log density, up to a
            constant. In a model without latent variables it defaults to the log density.
        propose: `propose(key, state, *args)` returns a proposed value, as `GibbsBlock.sample`
            does. The default is a normal random walk that is tuned during warm-up.
        log_proposal: `log_proposal(value, state, *args)` is the log density, constant included,
            of proposing `value` from `state`. For several names, `value` is a dict.
    """

    names: str | Sequence[str] = dataclasses.field(metadata={"static": True})
    log_target: Callable[..., Any] | None = None
    propose: Callable[..., Any] | None = None
    log_proposal: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _normalise(self, [], ["log_target", "propose", "log_proposal"])
        if (self.propose is None) != (self.log_proposal is None):
            raise ValueError(
                "Give both propose and log_proposal, or neither for a random walk. The method "
                "needs the proposal's density even if it is symmetric."
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LatentBlock:
    """Variables that the sampler updates, but that are integrated out of the log density.

    They move in every run and need no density. They may be discrete.

    Attributes:
        names: A key of the state, or several.
        sample: As in `GibbsBlock`, but any update that keeps the posterior invariant will do.
    """

    names: str | Sequence[str] = dataclasses.field(metadata={"static": True})
    sample: Callable[..., Any]

    def __post_init__(self) -> None:
        _normalise(self, ["sample"], [])


Update = GibbsBlock | MetropolisBlock | LatentBlock


@dataclasses.dataclass(frozen=True)
class CopulaBlock:
    """Blocks whose joint density is read from a Gaussian copula of their draws.

    They are updated as usual, but together need one run where each would need its own.

    Attributes:
        blocks: Consecutive blocks of the sampler.
    """

    blocks: Sequence[Update]

    def __post_init__(self) -> None:
        members = self.blocks
        if not isinstance(members, list | tuple) or not all(isinstance(b, Update) for b in members):
            raise TypeError("CopulaBlock takes a list of Gibbs, Metropolis and latent blocks.")
        if all(isinstance(block, LatentBlock) for block in members):
            raise ValueError("A CopulaBlock needs at least one Gibbs or Metropolis block.")
        object.__setattr__(self, "blocks", tuple(members))


Block = Update | CopulaBlock


@dataclasses.dataclass(frozen=True)
class Factor:
    """One factor of the posterior density: that of `names`, given the earlier factors' names."""

    names: tuple[str, ...]
    start: int  # where its blocks begin in the sweep
    block: GibbsBlock | MetropolisBlock | CopulaBlock


def sweep_of(blocks: Sequence[Block]) -> tuple[Update, ...]:
    """Every update, in the order in which a sweep makes them."""
    if not isinstance(blocks, list | tuple) or not all(isinstance(b, Block) for b in blocks):
        raise TypeError(
            "blocks must be a list of jc.GibbsBlock, jc.MetropolisBlock, jc.LatentBlock and "
            "jc.CopulaBlock."
        )
    return tuple(update for block in blocks for update in _members(block))


def factors_of(blocks: Sequence[Block]) -> tuple[Factor, ...]:
    factors, start = [], 0
    for block in blocks:
        if isinstance(block, GibbsBlock) and block.log_prob is None:
            raise ValueError(
                f"The Gibbs block {list(block.names)} has no log_prob, so its posterior density "
                "is unknown. Give it one, or put the block in a CopulaBlock."
            )
        if not isinstance(block, LatentBlock):
            factors.append(Factor(parameters_of(_members(block)), start, block))
        start += len(_members(block))
    return tuple(factors)


def parameters_of(sweep: Sequence[Update]) -> tuple[str, ...]:
    """The names that are not latent."""
    return tuple(n for block in sweep if not isinstance(block, LatentBlock) for n in block.names)


def require_cover(sweep: Sequence[Update], position: Any) -> None:
    """Refuse a sweep unless it updates each variable exactly once."""
    if not isinstance(position, Mapping):
        raise TypeError(
            "position must be a dict with a starting value for each name in the blocks, not "
            f"{type(position).__name__}."
        )
    counts = Counter(name for block in sweep for name in block.names)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"The blocks repeat {repeated}, whose density would be counted twice. Put each "
            "variable in exactly one block."
        )
    if unknown := [name for name in counts if name not in position]:
        raise ValueError(
            f"The blocks name {unknown}, but the position has only {list(position)}. Give every "
            "variable a starting value, latent ones included."
        )
    if missing := [name for name in position if name not in counts]:
        raise ValueError(
            f"The blocks miss {missing}, which would never be updated. Put each variable in "
            "exactly one block, and pass constants in args."
        )
    if not parameters_of(sweep):
        raise ValueError("There is no Gibbs or Metropolis block, so there is no parameter.")


def _members(block: Block) -> Sequence[Update]:
    return block.blocks if isinstance(block, CopulaBlock) else (block,)


def _normalise(block: Update, required: list[str], optional: list[str]) -> None:
    """Check a block's fields, and make its names a tuple so that it can be hashed."""
    kind = type(block).__name__
    names = (block.names,) if isinstance(block.names, str) else block.names
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise TypeError(f"{kind} first takes a name or a list of names, not {block.names!r}.")
    object.__setattr__(block, "names", tuple(names))
    for name in required + [name for name in optional if getattr(block, name) is not None]:
        if not callable(function := getattr(block, name)):
            raise TypeError(f"{kind}'s {name} must be a function, not {type(function).__name__}.")
