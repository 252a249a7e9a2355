"""Gaussian and t copulas over arbitrary margins."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._proposals.normal import Normal
from jaxcopula._proposals.paper.margins import Margins
from jaxcopula._runtime.numerics import scatter, student_t
from jaxcopula._runtime.staging import pytree_dataclass


@pytree_dataclass
class _Copula:
    margins: Margins
    cholesky: Array  # the lower factor of the correlation matrix

    def marginal_log_prob(self, points: Array) -> Array:
        return self.margins.log_prob(points)

    def marginal_quantile(self, normal_scores: Array) -> Array:
        return self.margins.quantile(normal_scores)

    @property
    def _latent_normal(self) -> Normal:
        return Normal(jnp.zeros_like(self.margins.centre), self.cholesky)

    def _medians(self) -> tuple[Array, Array]:
        """The medians, and the log density of the Gaussian copula there."""
        medians = self.margins.quantile(self._latent_normal.mean[None])
        log_margins = jnp.sum(self.margins.log_prob(medians))
        return medians[0], log_margins - scatter.half_log_determinant(self.cholesky)


@pytree_dataclass
class GaussianCopula(_Copula):
    def log_prob(self, points: Array) -> Array:
        scores, log_slopes = self.margins.to_scores(points)
        return self._latent_normal.log_prob(scores) + jnp.sum(log_slopes, axis=1)

    def sample(self, key: Array, num_draws: int) -> Array:
        return self.margins.quantile(self._latent_normal.sample(key, num_draws))

    def centre(self) -> tuple[Array, Array]:
        return self._medians()


@pytree_dataclass
class TCopula(_Copula):
    degrees_of_freedom: Array

    def log_prob(self, points: Array) -> Array:
        dof = self.degrees_of_freedom
        latent = student_t.from_normal_scores(self.margins.to_scores(points)[0], dof)
        log_ratios = self.margins.log_prob(points) - student_t.log_pdf(latent, dof)
        return t_log_pdf(latent, self.cholesky, dof) + jnp.sum(log_ratios, axis=1)

    def sample(self, key: Array, num_draws: int) -> Array:
        normal_key, scale_key = jax.random.split(key)
        dof = self.degrees_of_freedom
        latent = self._latent_normal.sample(normal_key, num_draws)
        latent *= student_t.sample_scales(scale_key, dof, num_draws, latent.dtype)
        return self.margins.quantile(student_t.to_normal_scores(latent, dof))

    def centre(self) -> tuple[Array, Array]:
        medians, as_gaussian = self._medians()
        half, dimension = self.degrees_of_freedom / 2, len(medians)
        joint = student_t.log_gamma_ratio(half, dimension / 2)
        return medians, as_gaussian + joint - dimension * student_t.log_gamma_ratio(half, 0.5)


def t_log_pdf(rows: Array, cholesky: Array, dof: Array) -> Array:
    """The log density of a multivariate t about zero, given the factor of its scale matrix."""
    squared_radii = jnp.sum(scatter.whiten(rows, cholesky) ** 2, axis=1)
    spherical = student_t.spherical_log_pdf(squared_radii, len(cholesky), dof)
    return spherical - scatter.half_log_determinant(cholesky)
