"""What the bridge's checks mean where the draws are our own, and no sampler of the user's."""

import dataclasses

from jaxcopula._runtime.checks import Findings

_REMEDY = "Reparameterise, narrow the prior, or pass draws from long and well-mixed chains."
_OF_BRIDGED_DRAWS = {
    "not_mixed": "The runs of tempered SMC disagree (split R-hat {rhat:.2f}, worst in "
    "{rhat_parameter}), so the estimate may miss or misweight part of the posterior.",
    "poor_overlap": "The fitted density and the draws of tempered SMC overlap poorly, "
    "so the estimate and its error could both be far off.",
    "not_solved": "The bridge to the draws of tempered SMC has no solution.",
    "missed_mass": "At least {mass_beyond:.1%} of the posterior lies where the draws of tempered "
    "SMC do not reach, in a tail or a neck, so the estimate is too low.",
    "needs_draws": "The standard error is still above target_error={target_error:.2g}, mostly "
    "because of the draws of tempered SMC.",
}
# The user's chains face these checks even after they have been replaced.
_OF_ANY_DRAWS = {
    "draws_mismatch": "The draws of tempered SMC differ from the density by {mismatch_score:.1f} "
    "standard errors, most of all in {mismatch_parameter}, so they have not settled.",
    "stray_draw": "Tempered SMC left a draw {stray_gap:.3g} below the best in log density, far out "
    "in {impossible_parameter}, which can spoil the estimate.",
    "impossible_draw": "Tempered SMC left a draw where the log density is not finite, far out in "
    "{impossible_parameter}. Declare the bounds of the support.",
}


def about_own_draws(findings: Findings, has_chains: bool) -> Findings:
    """Reword the messages that would send the user to a sampler that they did not run."""
    texts = _OF_BRIDGED_DRAWS | ({} if has_chains else _OF_ANY_DRAWS)
    checks = [
        dataclasses.replace(x, message=f"{texts[x.name]} {_REMEDY}") if x.name in texts else x
        for x in findings.checks
    ]
    return Findings(findings.values, tuple(checks))
