"""The two ways in which a Stan program that samples well has the wrong evidence."""

import contextlib
import re

from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._interop.stan.program import Bounds, Outline, Term
from jaxcopula._text import printable

_POSITIVE = {
    *("chi_square", "exponential", "frechet", "gamma", "inv_chi_square", "inv_gamma"),
    *("loglogistic", "lognormal", "rayleigh", "scaled_inv_chi_square", "weibull"),
}
_ON_THE_UNIT_INTERVAL = {"beta", "beta_proportion"}
_ON_THE_LINE = {
    *("cauchy", "double_exponential", "exp_mod_normal", "gumbel", "logistic", "multi_normal"),
    *("multi_normal_cholesky", "multi_normal_prec", "multi_student_t", "normal", "skew_normal"),
    *("skew_double_exponential", "std_normal", "student_t"),
}
_SHOWN_LINES = 5


def require_constants(outlines: list[Outline]) -> None:
    """For a model that can give its density only as Stan's samplers see it."""
    cause = "This model cannot put back the constants that Stan drops (it refuses propto=False)"
    if not outlines:
        raise ValueError(
            f"{cause}, and without the whole program there is no telling whether it drops any. "
            "Pass the program's text as code=, with any #include written out."
        )
    for outline in outlines:
        if lines := list(dict.fromkeys(x.shown for x in outline.terms if x.drops_constants)):
            listed = "".join(f"\n    {printable(line)}" for line in lines[:_SHOWN_LINES])
            raise ValueError(
                f"{cause}, and the program drops them here:{listed}\nWrite each as target += "
                "normal_lpdf(y | mu, sigma), or compile it with BridgeStan. The draws still serve."
            )


def check_priors(outline: Outline) -> Findings:
    """These are read from the program's text and not measured, so they only caution."""
    missing, cut, corrections = [], [], outline.corrections.copy()
    for name, bounds in outline.parameters.items():
        priors = [term for term in outline.terms if name in term.variates]
        if not priors and (_number(bounds.lower), _number(bounds.upper)) != (0, 1):
            missing.append(name)
        elif priors and not priors[0].is_truncated and _cuts(bounds, priors[0]):
            remedy = priors[0].family if corrections[priors[0].family] > 0 else ""
            corrections[remedy] -= 1
            if corrections[remedy] < 0:
                cut.append(f"{name!r} ({priors[0].shown})")
    findings = Findings()
    if missing:
        text = (
            f"The program seems to give no prior to {', '.join(map(repr, missing))}. Stan's flat "
            "default does not integrate to 1, so the evidence then holds an arbitrary constant. "
            "Add a proper prior, such as target += uniform_lpdf(x | lower, upper)."
        )
        findings |= Check.literal("missing_prior", text, Severity.CAUTION).fires()
    if cut:
        text = (
            f"Declared bounds cut off part of the prior of {', '.join(cut)}, and it does not seem "
            "to be renormalised, so the evidence is too low: by log 2 for each half-normal or "
            "half-Cauchy, and by log K! for K ordered entries. Subtract the log of the mass that "
            "is left, as in target += -normal_lccdf(0 | 0, 5)."
        )
        findings |= Check.literal("cut_prior", text, Severity.CAUTION).fires()
    return findings


def _cuts(bounds: Bounds, prior: Term) -> bool:
    ends = _number(bounds.lower), _number(bounds.upper)
    if bounds.is_ordered:
        return prior.family in _POSITIVE | _ON_THE_UNIT_INTERVAL | _ON_THE_LINE
    if prior.family in _POSITIVE:
        return ends not in ((0, None), (None, None))
    if prior.family in _ON_THE_UNIT_INTERVAL:
        return ends not in ((0, 1), (None, None))
    if prior.family == "uniform" and prior.arguments is not None:
        given = [_number(x) for x in re.split(r"[,)]", prior.arguments)[:2]]
        numbers = [x for x in zip(ends, given, strict=False) if all(type(y) is float for y in x)]
        return any(end != own for end, own in numbers)
    return prior.family in _ON_THE_LINE and ends != (None, None)


def _number(text: str | None) -> float | str | None:
    with contextlib.suppress(TypeError, ValueError):
        return float(text)  # type: ignore[arg-type]
    return text
