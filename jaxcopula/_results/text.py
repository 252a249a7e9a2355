"""The printout of a result: its source, estimate, error and verdict, in that order."""

import math
import textwrap
from typing import Any

import numpy as np

from jaxcopula._runtime.escaping import printable
from jaxcopula._runtime.staging import is_concrete

LARGE_ERROR = 0.04  # above this, `evidence` anneals where it may
HOPELESS_RHAT = 1.5  # unless the chains are this far apart, which annealing would not mend
_SHOWN_LABELS = 4
_COSTS = {
    "num_draws": "posterior draws",
    "num_evaluations": "density evaluations",
    "num_gradients": "gradients",
}


def decimals_for(std_error: float) -> int:
    """Decimal places that show two digits of a standard error."""
    if not 0 < std_error < math.inf:
        return 3
    return min(max(1 - math.floor(math.log10(std_error)), 1), 6)


def describe(result: Any) -> str:
    """The text of an `Evidence`, which imports this module to print itself."""
    method = printable(result.method)
    if not is_concrete(result.log_evidence) or not hasattr(result.log_evidence, "__float__"):
        return f"Evidence(method={method!r}, log_evidence={result.log_evidence!r})"
    if np.ndim(result.log_evidence):
        return _describe_batch(result, method)

    error = float(result.std_error)
    places = decimals_for(error)
    costs = [
        f"{int(result.diagnostics[key]):,} {label}"
        for key, label in _COSTS.items()
        if result.diagnostics.get(key, 0)
    ]
    if not math.isnan(error):
        error_text = f"{error:.{places}f}" if error >= 1e-5 else f"{error:.1e}"
        error_text += "" if result.reliable else " (not to be trusted)"
        verdict = "reliable: no check found a fault"
    else:
        has_estimate = math.isfinite(result.log_evidence)
        error_text = "unknown" + ": this method has a bias that it cannot measure" * has_estimate
        verdict = "no fault found, but an approximation: jc.evidence gives an error bar"
    lines = [
        f"Evidence by jc.{method}" + (f" ({', '.join(costs)})" if costs else ""),
        f"  log evidence    {float(result.log_evidence):.{places}f}",
        f"  standard error  {error_text}",
        f"  verdict         {verdict if result.reliable else 'NOT RELIABLE'}",
    ]
    if result.labels is not None:
        lines.insert(1, f"  data set        {printable(result.labels.texts()[0])}")
    if result.method == "evidence" and result.parameter_names:
        lines.append(f"  other modes     {_search(result.diagnostics)}")
    if _could_anneal(result):
        lines.append(
            "  next            pass anneal=True, to spend up to a million gradients on the error"
        )
    elif result.reliable and "proposal_error" in result.diagnostics:
        lines.append(f"  next            compare with jc.compare; {_way_to_improve(result)}")
    lines += [
        textwrap.fill(printable(message), 100, initial_indent="  - ", subsequent_indent="    ")
        for message in result.messages
    ]
    return "\n".join(lines)


def _search(found: dict[str, Any]) -> str:
    climbs = f"climbing from {int(found.get('num_starts', 0)):,} starts"
    if found.get("unmeasured_mode"):
        return f"found by {climbs}, and NOT included"
    if found.get("tempered"):
        return "included, as far as tempering and climbing reach"
    if found.get("weighed"):
        return f"included, as far as {climbs} reaches"
    if found.get("summed_modes"):
        return "included, as far as the chains reach"
    if found.get("num_starts"):
        return f"none found by {climbs}"
    return "not looked for"


def _could_anneal(result: Any) -> bool:
    found = result.diagnostics
    if result.method != "evidence" or "annealed" in found or found.get("stray_draw"):
        return False
    if found.get("tempered") or found.get("weighed"):  # it has annealed if it could
        return False
    if found.get("outside_support") or found.get("rhat", 1) > HOPELESS_RHAT:  # see their remedies
        return False
    return math.hypot(found.get("posterior_error", 0), found.get("proposal_error", 0)) > LARGE_ERROR


def _way_to_improve(result: Any) -> str:
    """What would shrink the largest part of a bridge's error."""
    remedies = {
        "proposal_error": "raise num_proposals",
        "posterior_error": "take more posterior draws",
        "logdensity_error": "integrate the latent variables more finely",
    }
    if any(map(result.diagnostics.get, ["annealed", "tempered", "weighed"])):
        remedies |= dict.fromkeys(["proposal_error", "posterior_error"], "set target_error")
    if "measured_cut" in result.diagnostics:
        remedies["logdensity_error"] = "add the constant of the prior's cut by hand"
    if "restricted" in result.diagnostics:
        remedies["logdensity_error"] = "set target_error in jc.restrict"
    sizes = {key: float(result.diagnostics.get(key, 0)) for key in remedies}
    largest = max(sizes, key=lambda key: sizes[key])
    if 2 * sizes[largest] < result.std_error:
        if result.diagnostics.get("followed_neck"):  # its correction has an error of its own
            return "for a smaller error, set target_error"
        return "the error is mostly rounding"
    return f"for a smaller error, {remedies[largest]}"


def _first_few(labels: list[str]) -> str:
    return ", ".join(map(repr, labels[:_SHOWN_LABELS])) + ", ..." * (len(labels) > _SHOWN_LABELS)


def _describe_batch(result: Any, method: str) -> str:
    reliable = np.asarray(result.reliable)
    estimates = np.array2string(np.asarray(result.log_evidence), precision=4, threshold=8)
    lines = [
        f"Evidence by jc.{method}: a batch of shape {reliable.shape}",
        f"  log evidence    {estimates}",
        f"  verdict         {reliable.sum()} of {reliable.size} reliable",
    ]
    if result.labels is not None:
        lines.append(f"  data sets       {_first_few(result.labels.texts())}")
    counts = {check.name: np.sum(result.diagnostics[check.name]) for check in result.checks}
    return "\n".join(lines + [f"  - {name}: {count}" for name, count in counts.items() if count])
