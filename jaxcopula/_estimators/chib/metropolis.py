"""Metropolis-Hastings steps, and the two averages that give a block's posterior density.

With acceptance probability a and proposal density q, detailed balance gives

    p(point) = E[a(x, point) q(x, point)] / E[a(point, x')],

where x is from the posterior and x' is proposed from the point (Chib and Jeliazkov, 2001).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._estimators.chib.blocks import MetropolisBlock
from jaxcopula._estimators.chib.sampler import Sampler, State
from jaxcopula._proposals.normal import standard_log_pdf

_FIRST_STEP = 0.1
_TARGET_ACCEPTANCE = 0.3


class Walk(NamedTuple):
    """A normal random walk, whose step is `factor` times a standard normal."""

    factor: Array
    inverse: Array
    log_determinant: Array

    @classmethod
    def untuned(cls, like: Array) -> "Walk":
        identity = jnp.eye(len(like), dtype=like.dtype)
        log_determinant = jnp.sum(jnp.log(jnp.full_like(like, _FIRST_STEP)))
        return cls(identity * _FIRST_STEP, identity / _FIRST_STEP, log_determinant)

    def tuned(self, noise: Array, log_acceptance: Array, gain: Array) -> "Walk":
        """Stretch or shrink along the last step, as in robust adaptive Metropolis."""
        axis = noise / jnp.linalg.norm(noise)
        rate = jnp.minimum(1, len(noise) * gain)
        log_stretch = rate * (jnp.exp(log_acceptance) - _TARGET_ACCEPTANCE)
        return Walk(
            self.factor + jnp.expm1(log_stretch) * jnp.outer(self.factor @ axis, axis),
            self.inverse + jnp.expm1(-log_stretch) * jnp.outer(axis, axis @ self.inverse),
            self.log_determinant + log_stretch,
        )


class Metropolis(NamedTuple):
    """One block of a sampler. `walk` is None if the block has a proposal of its own."""

    sampler: Sampler
    block: MetropolisBlock
    walk: Walk | None

    def step(self, key: Array, state: State, gain: Array) -> tuple[State, Array, Walk | None]:
        """The next state, the log probability of having accepted, and the tuned walk."""
        proposal_key, accept_key = jax.random.split(key)
        names, walk = self.block.names, self.walk
        if walk is None:
            proposed = state | self.sampler.draw(self.block, "propose", proposal_key, state)
            log_acceptance = self._log_acceptance(state, proposed)
        else:
            flat = self.sampler.flatten(names, state)
            noise = jax.random.normal(proposal_key, flat.shape, walk.factor.dtype)
            moved = flat.astype(noise.dtype) + walk.factor @ noise
            proposed = state | self.sampler.unflatten(names, moved)[0]
            log_acceptance = self._log_acceptance(state, proposed)
            walk = walk.tuned(noise, log_acceptance, gain)
        accepted = (
            jnp.log(jax.random.uniform(accept_key, (), log_acceptance.dtype)) < log_acceptance
        )
        values = {
            name: jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposed[name], state[name])
            for name in names
        }
        return state | values, log_acceptance, walk

    def log_transition(self, state: State, target: State) -> Array:
        """The log density of moving from one state to another."""
        return self._log_acceptance(state, target) + self._log_proposal(state, target)

    def _log_acceptance(self, state: State, proposed: State) -> Array:
        def log_flow(origin: State, destination: State) -> Array:
            value = self.sampler.score(self.block, "log_target", origin)
            value += self._log_proposal(origin, destination)
            inside = jnp.all(jnp.isfinite(self.sampler.flatten(self.block.names, origin)))
            return jnp.where(inside & ~jnp.isnan(value), value, -jnp.inf)

        forward, back = log_flow(state, proposed), log_flow(proposed, state)
        return jnp.where(back > -jnp.inf, jnp.minimum(back - forward, 0), -jnp.inf)

    def _log_proposal(self, state: State, proposed: State) -> Array:
        names = self.block.names
        if self.walk is None:
            value = proposed[names[0]] if len(names) == 1 else {n: proposed[n] for n in names}
            return self.sampler.score(self.block, "log_proposal", value, state)
        start, end = (
            self.sampler.flatten(names, at).astype(self.walk.factor.dtype)
            for at in (state, proposed)
        )
        log_step = jnp.sum(standard_log_pdf(self.walk.inverse @ (end - start)))
        return log_step - self.walk.log_determinant - self.sampler.unflatten(names, end)[1]
