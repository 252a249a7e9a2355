"""The routes and special cases of `evidence`, and what stands in for each when it is off."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._proposals.latent.bends import Bends
from jaxcopula._runtime.checks import Findings
from jaxcopula._structure.axes import Axes
from jaxcopula._structure.modes.climb import Metric


class Switch(NamedTuple):
    target: str  # a name within the package, in the module that uses it
    off: Callable[..., Any]  # takes what is replaced, and then its arguments
    first: str = ""  # a pattern for the cases that are likeliest to miss it
    # A case follows the route if this returns anything but None or False. By default, the target.
    watched: str | None = None


def _returning(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def _unbent(_: Any, weights: Any) -> Bends:
    zeros = 0 * weights[0]
    return Bends([zeros] * len(weights), zeros, zeros)


def _without(is_dropped: Callable[[Any], bool]) -> Callable[..., Any]:
    return lambda offered, *arguments: (x for x in offered(*arguments) if not is_dropped(x))


_NOTHING = _returning(None)
_REMEDY, _PLANNER = "_pipeline.planning.remedies.", "_pipeline.planning.planner."
_FAMILIES, _AUDIT = "_pipeline.planning.families.", "_pipeline.audit."
_SYMMETRY, _STARTS = "_structure.symmetry.", "_structure.modes.starts."
_LATENT, _TEMPERING = "_proposals.latent.", "_sampling.tempering."
_SMALL_FAMILIES, _SYMMETRIES = (
    _FAMILIES + "FamilyChoice._small_families",
    _PLANNER + "find_symmetries",
)
_LATENT_FIT, _CURVED_FIT = (
    _LATENT + "family.LatentFamily.fit",
    "_proposals.curved.family.CurvedFamily.fit",
)
_DRAW, _HAS_MODES = _TEMPERING + "sampler.Tempering.draw", _REMEDY + "_resample"

SWITCHES = {
    # What the planner looks for.
    "collapsing at once": Switch(_PLANNER + "Planner._needs_collapsing", _returning(False), "hier"),
    "steep high draws": Switch("_pipeline.planning.funnels._steepens_upward", _returning(False)),
    "shared effects": Switch(
        "_structure.funnels.detection._shared_effects",
        lambda _, spot, children, is_shared, sizes: np.zeros_like(is_shared),
        "hier",
        "_pipeline.neck.Funnel.collapse",
    ),
    "empty chains": Switch(
        "_pipeline.planning.chains.empty_chains",
        _returning(np.zeros(0, int)),
        watched="_structure.modes.chains._log_volumes",
    ),
    "symmetries": Switch(_SYMMETRIES, _NOTHING, "normals"),
    "packed labels": Switch(
        _SYMMETRY + "candidates.packed_relabellings", _returning(()), "", _SYMMETRIES
    ),
    "signs": Switch(_SYMMETRY + "candidates.flips", _returning(()), "factor|tanh", _SYMMETRIES),
    "swaps with signs": Switch(
        _SYMMETRY + "candidates.swaps_with_flips", _returning(()), "", _SYMMETRIES
    ),
    "needless labels": Switch(
        _SYMMETRY + "detection.labels_matter",
        _returning(True),
        "easy",
        _SYMMETRY + "testing.Tester.relabellings",
    ),
    "needless signs": Switch(
        _SYMMETRY + "detection.signs_matter", lambda _, x: np.ones(x.shape[-1], bool), "easy"
    ),
    # The search for modes.
    "starts on lines": Switch(
        _STARTS + "along_lines", lambda _, *x: x[3][-x[4] :], "modes", _HAS_MODES
    ),
    "highest starts": Switch(_STARTS + "highest", lambda _, *x: x[1][-x[2] :], "modes", _HAS_MODES),
    "starts by slope": Switch(
        _STARTS + "least_concave", lambda _, *x: x[1].points[: x[2]], "", _HAS_MODES
    ),
    "starts between peaks": Switch(
        "_structure.modes.search.Effort.between_peaks", lambda _, self, x: self
    ),
    "wider searches": Switch("_structure.modes.search.Effort.widened", _NOTHING, "", _DRAW),
    "correlated climbs": Switch(
        "_structure.modes.climb.Metric.suited_to", lambda _, *x: Metric(x[-2]), "", _HAS_MODES
    ),
    "weighing high peaks": Switch(
        "_structure.modes.unvisited._has_mass", lambda _, *x: x[3], "hier"
    ),
    # Tempering.
    "exchanges": Switch(_TEMPERING + "smc.cross", lambda _, *x: x[3], "Rastrigin|gamma", _DRAW),
    "leaps": Switch(_TEMPERING + "smc.leap", lambda _, *x: x[3], "Rastrigin|gamma", _DRAW),
    "fitted seeds": Switch(_TEMPERING + "sampler.fit_seeds", lambda _, *x: (x[3], 0)),
    # The families.
    "plain copula": Switch(
        _SMALL_FAMILIES,
        _without(lambda x: getattr(x, "terms", ...) is None),
        "well|Rastrigin|Cauchys",
    ),
    "ridges": Switch(
        "_proposals.curved.family.CurvedFamily.with_ridges", _NOTHING, "Rosen|rotated"
    ),
    "bending axes": Switch(_FAMILIES + "bending_axes", _NOTHING, "Rosen|rotated"),
    "independent axes": Switch(
        _FAMILIES + "independent_axes", lambda _, x: Axes(np.eye(x.shape[1]), x.shape[1])
    ),
    "margins past the ends": Switch(
        "_proposals.curved.margins._past_the_ends",
        lambda real, *x: (found := real(*x))._replace(weights=0 * found.weights),
        watched=_CURVED_FIT,
    ),
    "small latent family": Switch(
        _SMALL_FAMILIES, _without(lambda x: hasattr(x, "sizes")), "funnel", _LATENT_FIT
    ),
    "sparse factor": Switch(
        _FAMILIES + "find_pattern",
        _NOTHING,
        "AR.*, centred|field",
        _LATENT + "factor.SparseFactor.fit",
    ),
    "slopes of the factor": Switch(
        _LATENT + "factor.SparseFactor.of", lambda real, *x: real(x[-2], False), "AR|field|trend"
    ),
    "dense rotation": Switch(
        _LATENT + "family.LatentFamily.unstructured",
        lambda real, *x: real(*x[-3:-1], 0),
        "AR|volatility",
        _LATENT + "rotation.Rotation.fit",
    ),
    "links in clusters": Switch(
        _LATENT + "family._by_place_in_cluster",
        lambda _, x: (np.arange(len(x)), (len(x),)),
        "slopes",
        _LATENT + "factor.SparseFactor.fit",
    ),
    "skewed latents": Switch(
        _LATENT + "bends.Bends.of", lambda _, *x: _unbent(_, x[-1]), "Rasch|1,000", _LATENT_FIT
    ),
    # The audit.
    "audit of tails": Switch(
        _AUDIT + "audit_tails",
        lambda real, *x: real(*x)._replace(
            std_error=x[3].std_error,
            findings=real(*x).findings.repaired(missed_mass=np.False_, mass_beyond=np.zeros(())),
        ),
        "stress",
    ),
    "audit of ends": Switch(_AUDIT + "audit_ends", _returning((Findings(), 0))),
    "audit of the mean slope": Switch(
        _AUDIT + "audit_slope", _returning((Findings(), 0)), watched=_AUDIT + "draws._is_lopsided"
    ),
    "audit by Stein's identity": Switch(
        _AUDIT + "audit_by_stein", _returning((Findings({"fails_stein_identity": False}), 0))
    ),
    "audit of a funnel's chains": Switch("_pipeline.estimate.audit_shared", _returning(Findings())),
    # The remedies.
    "unfolding": Switch(_REMEDY + "_unfold", _NOTHING),
    "collapsing later": Switch(_REMEDY + "_follow_neck", _NOTHING),
    "resampling": Switch(_REMEDY + "_resample", _NOTHING),
    "summing modes": Switch(_REMEDY + "_sum_modes", _NOTHING),
    "refitting": Switch(_REMEDY + "_refit", _NOTHING),
    "refitting at edges": Switch(_REMEDY + "_spills_over", _returning(False)),
    "annealing": Switch(_REMEDY + "_anneal", _NOTHING),
}
