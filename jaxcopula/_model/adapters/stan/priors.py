"""The two ways in which a Stan program that samples well has the wrong evidence."""

import collections
import contextlib
import re
from collections.abc import Mapping

from jaxcopula._model.adapters.stan.program import Bounds, Outline, Term, names_in
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.escaping import printable

_POSITIVE = {
    *("chi_square", "exponential", "frechet", "gamma", "inv_chi_square", "inv_gamma"),
    *("loglogistic", "lognormal", "rayleigh", "scaled_inv_chi_square", "weibull"),
}
_ON_THE_UNIT_INTERVAL = {"beta", "beta_proportion"}
_SYMMETRIC = {"cauchy", "double_exponential", "logistic", "normal", "std_normal", "student_t"}
_ON_THE_LINE = _SYMMETRIC | {
    *("exp_mod_normal", "gumbel", "multi_normal", "multi_normal_cholesky", "multi_normal_prec"),
    *("multi_student_t", "skew_normal", "skew_double_exponential"),
}
_ENTRYWISE = _POSITIVE | _ON_THE_UNIT_INTERVAL | _ON_THE_LINE  # they know of no joint constraint
_REMEDIES = {
    None: "A bound needs that for each entry: for five half-normals of scale s, target += -5 * "
    "normal_lccdf(0 | 0, s).",
    "order": "For K exchangeable entries in order, target += lgamma(K + 1).",
    "zero sum": "For a sum_to_zero_vector under normal(0, s), target += -normal_lpdf(0 | 0, s).",
    "other": "Or use a family that is made for the type, as the Dirichlet is for a simplex.",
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


def check_priors(outline: Outline, sizes: Mapping[str, int], is_ever_zero: bool) -> Findings:
    """Priors are read from the text and not measured, so only a plain fault clears `reliable`.

    `is_ever_zero` says whether the density was seen to vanish anywhere.
    """
    missing, left = [], collections.defaultdict(float, outline.corrections)
    cut: dict[str, tuple[str, bool]] = {}  # the remedy, and whether the fault is plain
    for name, bounds in outline.parameters.items():
        priors = [term for term in outline.terms if name in term.variates]
        if not priors and (_number(bounds.lower), _number(bounds.upper)) != (0, 1):
            missing.append(name)
        if not priors:
            continue
        prior, size, label = priors[0], sizes.get(name, 1), f"{name!r} ({priors[0].shown})"
        is_whole = prior.variate in (name, f"to_vector({name})", "")
        is_bare = bool(re.fullmatch(rf"{name}\s*\[.*\]|to_vector\({name}\)|{name}", prior.variate))
        is_cut = not prior.is_truncated and _cuts(bounds, prior)
        if is_cut and not _take(left, size, prior.family, ""):
            cut[label] = _REMEDIES[None], is_bare and _cuts_much(bounds, prior)
        if bounds.kind and prior.family in _ENTRYWISE and (is_whole or bounds.kind != "other"):
            halves = [""] if bounds.kind == "order" and size == 2 else []
            if not _take(left, 1, bounds.kind, *halves):
                is_alike = is_whole and names_in(prior.arguments or "") <= outline.scalars
                is_alike &= "[" not in (prior.arguments or "")
                cut[label] = (
                    _REMEDIES[bounds.kind],
                    is_alike or (is_bare and bounds.kind != "order"),
                )
    if is_ever_zero and not _take(left, 1, *left.keys() - {"unknown"}):
        cut |= dict.fromkeys(outline.hard_cuts, (_REMEDIES["order"], True))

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
            f"A constraint cuts off part of the prior of {', '.join(cut)}, and it does not seem to "
            "be renormalised, so the evidence lacks a constant. Subtract the log of the mass that "
            f"is left. {' '.join(dict.fromkeys(remedy for remedy, _ in cut.values()))}"
        )
        if not left["unknown"] and any(is_plain for _, is_plain in cut.values()):
            return findings | Check.literal("cut_prior", text, Severity.DOUBTFUL).fires()
        text += " If the program does so in a way of its own, or little is cut, the result stands."
        findings |= Check.literal("cut_prior", text, Severity.CAUTION).fires()
    return findings


def _take(left: dict[str, float], count: float, *keys: str) -> bool:
    """Use up the corrections for `count` entries, and say whether there were enough."""
    for key in keys:
        taken = min(left[key], count)
        left[key], count = left[key] - taken, count - taken
    return count == 0


def _cuts_much(bounds: Bounds, prior: Term) -> bool:
    """Whether a bound is at the centre of a symmetric prior, or within two scales of it."""
    arguments = "0, 1" if prior.family == "std_normal" else prior.arguments or ""
    if prior.family not in _SYMMETRIC or arguments.count(",") != 1 + (prior.family == "student_t"):
        return False
    centre, scale = (_number(x.strip()) for x in arguments.split(",")[-2:])
    ends = [_number(x) for x in (bounds.lower, bounds.upper) if x is not None]
    if not isinstance(centre, float) or not isinstance(scale, float):
        return centre in ends
    return any(isinstance(end, float) and abs(end - centre) < 2 * scale for end in ends)


def _cuts(bounds: Bounds, prior: Term) -> bool:
    ends = _number(bounds.lower), _number(bounds.upper)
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
