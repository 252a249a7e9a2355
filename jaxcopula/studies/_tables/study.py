"""What a study is: methods, each run on every cell of some tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array


class Cell(NamedTuple):
    """One problem, with the labels of `published_tables.csv`.

    Its `args` are traced, so cells whose arrays have the same shapes share their compilations.
    """

    table: str
    setting: str
    column: str
    args: tuple[Any, ...]


def _log_evidence(result: Any) -> Array:
    return result.log_evidence


@dataclass(frozen=True)
class Method:
    """One row of every table.

    Attributes:
        label: Its name in the tables and in `--methods`.
        description: Its line in the legend.
        prepare: `prepare(key, *cell.args)` makes the input, such as a `Posterior` with fresh
            draws. Methods with the same `prepare` see the same input in each replicate.
        estimate: `estimate(key, prepared)` gives a result with `log_evidence` and `reliable`.
            Methods with the same `estimate` share one call.
        read: The row's figure, from that result.
        replicated: If false, the method is run once and has no standard deviation.
        default_limit: The most replicates of a costly method, unless it is asked for by name.
        always_flagged: Whether it is never `reliable`, by design.
    """

    label: str
    description: str
    prepare: Callable[..., Any]
    estimate: Callable[[Array, Any], Any]
    read: Callable[[Any], Array] = _log_evidence
    replicated: bool = True
    default_limit: int | None = None
    always_flagged: bool = False


@dataclass(frozen=True)
class Study:
    """What `jaxcopula study NAME` runs.

    Attributes:
        titles: The heading of each table.
        setting_name: What the settings are, such as "link".
        cells: Builds the cells, in the precision that is then in force.
        methods: The rows, in order.
        notes: Lines to print under the tables.
        timed: Whether to measure each method's warm time a replicate, `prepare` included.
    """

    titles: Mapping[str, str]
    setting_name: str
    cells: Callable[[], Sequence[Cell]]
    methods: Sequence[Method]
    notes: Sequence[str] = ()
    timed: bool = False


class Row(NamedTuple):
    """One method on one cell. A figure that does not exist is None."""

    table: str
    setting: str
    method: str
    column: str
    mean: float | None
    sd: float | None
    printed_mean: float | None
    printed_sd: float | None
    replicates: int
    flagged: int  # replicates that are not `reliable`; they stay in the mean
    failed: int  # replicates with no finite estimate; they are left out of it
    seconds: float | None
