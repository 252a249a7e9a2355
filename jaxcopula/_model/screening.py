"""Checks on draws that need no density: their number, their values and their rank."""

import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.checks import Check, Findings, Severity

MIN_DRAWS = 50
MIN_CHAIN_LENGTH = 8
MAX_PARAMETERS = 100_000
MAX_DENSE_PARAMETERS = 5000
MAX_SAMPLED_PARAMETERS = 256  # of which `evidence` makes draws
# Past this, `evidence` fits no dense matrix, so it needs no more draws for more parameters.
_MOST_DRAWS_NEEDED = 258
_MAX_RANK_CHECKED = 2000
# Beyond this share of draws on a bound, moving them inside would change the answer.
_MAX_SHARE_ON_BOUND = 0.005
# Whole numbers that span more than this are as good as continuous.
_MAX_DISCRETE_RANGE = 100
_NO_PARAMETERS = "The model has no parameters, so jc.evidence gives its exact evidence."

INVALID_DRAW = Check(
    "invalid_draw",
    "Draw {invalid_draw_index} of chain {invalid_chain} has a value of {invalid_parameter} that is "
    "NaN, infinite or outside its bounds, so it is not from the posterior. Remove padding and "
    "failed draws, and check that the draws and the bounds are on the same scale.",
    Severity.UNUSABLE,
)
DRAW_ON_BOUND = Check(
    "draw_on_bound",
    "{num_on_bound} draws lie exactly on a bound, such as one of {on_bound_parameter}, and were "
    "moved inside to the most extreme of the other draws. Rounding causes this: sample in float64 "
    "or pass unconstrained draws to avoid it.",
    Severity.CAUTION,
)
MASS_ON_BOUND = Check(
    "mass_on_bound",
    "Too many draws of {on_bound_parameter} lie on its bound to ignore, so the estimate is biased. "
    "Sample in float64, or pass unconstrained draws and their density.",
)
CONSTANT_PARAMETER = Check(
    "constant_draws",
    "The draws of {constant_parameter} are constant, to within rounding, so they have no density. "
    "If it is fixed, move it to args; if not, the sampler is stuck, or it needs a centred "
    "parameter or float64.",
    Severity.UNUSABLE,
)
INTEGER_PARAMETER = Check(
    "integer_draws",
    "Every draw of {integer_parameter} is an integer, but only continuous parameters have a "
    "density to integrate. Sum a discrete parameter out of the log density and leave it out of "
    "the draws.",
    Severity.UNUSABLE,
)
REPEATED_CHAIN = Check(
    "repeated_chain",
    "Chain {repeated_chain_index} is a copy of the one before it, so there are fewer draws than "
    "there seem to be and the error is understated. Give each chain its own key.",
)
DEPENDENT_PARAMETER = Check(
    "dependent_draws",
    "The draws of {dependent_parameter} are a copy or a linear function of other parameters, to "
    "within rounding, so the draws have no density. Leave out derived quantities, declare a "
    'simplex with bounds="simplex", and check that the sampler moved. If it worked in single '
    "precision, centre the predictors or sample in float64.",
    Severity.UNUSABLE,
)


def require_size(dimension: int) -> None:
    if dimension > MAX_PARAMETERS:
        raise ValueError(
            f"The model has {dimension:,} parameters, past the limit of {MAX_PARAMETERS:,}. "
            "Integrate the latent variables out (see 'Latent variables' in the manual), or use "
            "jc.chib_jeliazkov."
        )


def require_dense_size(dimension: int, num_draws: int | None = None) -> None:
    """Refuse what is too large for a method that holds a dense matrix, or fits one to draws."""
    if dimension == 0:
        raise ValueError(_NO_PARAMETERS)
    if dimension > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"The model has {dimension:,} parameters, past the limit of {MAX_DENSE_PARAMETERS:,} "
            "for methods that hold a dense matrix. Integrate the latent variables out (see 'Latent "
            "variables' in the manual), or use jc.evidence with draws."
        )
    if num_draws is not None and num_draws < dimension + 2:
        raise ValueError(
            f"There are {num_draws:,} draws of {dimension:,} parameters, and at least "
            f"{dimension + 2:,} are needed for this method. Draw more, or use jc.evidence."
        )


def draws_needed(dimension: int) -> int:
    return max(MIN_DRAWS, min(dimension + 2, _MOST_DRAWS_NEEDED))


def require_enough_draws(num_chains: int, num_draws: int, dimension: int) -> None:
    total, needed = num_chains * num_draws, draws_needed(dimension)
    if dimension == 0:
        raise ValueError(f"{_NO_PARAMETERS} Build it with jc.from_logdensity(logdensity_fn, ()).")
    # A misread chain axis inflates the dimension too, so a tiny count is the better clue.
    if total >= MIN_DRAWS:
        require_size(dimension)
    if total < needed:
        raise ValueError(
            f"There are {total} draws of {dimension:,} parameters, and at least {needed:,} are "
            "needed; a few thousand are usual. Draw more or, if the arrays have the shape "
            "(chain, draw, ...), pass batch_ndims=2."
        )
    if num_draws < MIN_CHAIN_LENGTH:
        raise ValueError(
            f"There are {num_chains} chains of {num_draws} draws, too short to judge. If the "
            "arrays have the shape (draw, chain, ...), swap the first two axes; if the draws are "
            "independent, flatten them and pass batch_ndims=1."
        )


def screen_draws(draws: Array) -> tuple[Array, Findings]:
    """Check flat (chain, draw, dimension) draws, and move those on a bound just inside it.

    NaN marks an impossible value and infinity a value on its bound.
    """
    invalid = jnp.isnan(draws)
    chain, index, parameter = jnp.unravel_index(jnp.argmax(invalid), draws.shape)
    findings = INVALID_DRAW.fires(
        jnp.any(invalid), invalid_chain=chain, invalid_draw_index=index, invalid_parameter=parameter
    )

    rows = draws.reshape(-1, draws.shape[-1])
    finite, on_bound = jnp.isfinite(rows), jnp.isinf(rows)
    lowest = jnp.min(jnp.where(finite, rows, jnp.inf), axis=0)
    highest = jnp.max(jnp.where(finite, rows, -jnp.inf), axis=0)
    rows = jnp.clip(rows, lowest, highest)
    num_on_bound = jnp.sum(jnp.any(on_bound, axis=1))
    findings |= DRAW_ON_BOUND.fires(
        num_on_bound > 0,
        num_on_bound=num_on_bound,
        on_bound_parameter=jnp.argmax(jnp.sum(on_bound, axis=0)),
    )
    findings |= MASS_ON_BOUND.fires(num_on_bound > max(1, _MAX_SHARE_ON_BOUND * len(rows)))

    copies = jnp.all(draws == jnp.roll(draws, 1, axis=0), axis=(1, 2)).at[0].set(False)
    findings |= REPEATED_CHAIN.fires(jnp.any(copies), repeated_chain_index=jnp.argmax(copies))
    return rows.reshape(draws.shape), findings | _check_columns(rows, highest - lowest)


def _check_columns(rows: Array, ranges: Array) -> Findings:
    integer = jnp.all(rows == jnp.round(rows), axis=0) & (ranges <= _MAX_DISCRETE_RANGE)
    # QR, unlike a covariance matrix, does not square the conditioning: the diagonal is what is
    # left of each column after regression on the earlier ones, down to the draws' own rounding.
    rows = rows[:: max(1, len(rows) // (1000 + 2 * rows.shape[1]))]
    scaled = rows / ranges
    centred = scaled - scaled[0]
    if (
        rows.shape[1] <= min(_MAX_RANK_CHECKED, len(rows) // 2)
        or rows.shape[1] < _MOST_DRAWS_NEEDED
    ):
        left = jnp.abs(jnp.diagonal(jnp.linalg.qr(centred, mode="r")))
    else:  # too few distinct draws are then likelier than a derived quantity
        left = jnp.full_like(ranges, jnp.inf)
    # One huge draw would dominate a column's norm, but each draw is rounded to its own size.
    rounding = jnp.finfo(rows.dtype).eps * jnp.sum(jnp.abs(scaled), axis=0) / len(rows) ** 0.5
    dependent = left < 8 * rounding
    constant = ~(jnp.linalg.norm(centred - jnp.mean(centred, axis=0), axis=0) >= 8 * rounding)
    return (
        CONSTANT_PARAMETER.fires(jnp.any(constant), constant_parameter=jnp.argmax(constant))
        | INTEGER_PARAMETER.fires(jnp.any(integer), integer_parameter=jnp.argmax(integer))
        | DEPENDENT_PARAMETER.fires(jnp.any(dependent), dependent_parameter=jnp.argmax(dependent))
    )
