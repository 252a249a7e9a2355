"""The catalogues, by the name of their group."""

from benchmarks import easy, large, periods
from benchmarks.case import Series
from benchmarks.hard import cases as hard
from benchmarks.hierarchies import cases as hierarchies
from benchmarks.modes import cases as modes
from benchmarks.plans import cases as plans
from benchmarks.stress import cases as stress

GROUPS: dict[str, list[Series]] = {
    "easy": easy.CATALOGUE,
    "hard": hard.CATALOGUE,
    "large": large.CATALOGUE,
    "hierarchical": hierarchies.CATALOGUE,
    "multimodal": modes.CATALOGUE,
    "periodic": periods.CATALOGUE,
    "planned": plans.CATALOGUE,
    "stress": stress.CATALOGUE,
}
