"""What all the plots share: their colours, their figures, and users' names as labels."""

from typing import Any

from jaxcopula._runtime.escaping import printable
from jaxcopula._runtime.extras import import_extra

# Distinct under the common kinds of colour blindness.
BLUE, ORANGE, RED = "#0072B2", "#E69F00", "#D55E00"


def subplots(*grid: int, **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "jaxcopula.plot")
    return pyplot.subplots(*grid, layout="constrained", **options)


def as_label(text: str) -> str:
    """Matplotlib would read the text between two dollar signs as mathematics."""
    text = printable(text)
    return (text if len(text) <= 40 else text[:37] + "...").replace("$", r"\$")
