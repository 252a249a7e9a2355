"""Imports point one way: down the table in the map of the code, and never in a circle."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxcopula").rglob("*.py")
}


def imports_of(module):
    """Those inside functions too, which is where a cycle hides."""
    for node in ast.walk(ast.parse(PATHS[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in PATHS)
        elif isinstance(node, ast.ImportFrom) and node.module in PATHS:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in PATHS else node.module for name in names)


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: set(imports_of(module)) for module in PATHS})
    assert len(list(order.static_order())) == len(PATHS)


def test_each_part_imports_only_from_its_own_row_of_the_map_or_below():
    folders = (ROOT / "docs/contributing.md").read_text().split("\n## Folders")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`[^|]*`) \|", folders, re.M)
    rows = {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}
    assert {module.split(".")[1] for module in PATHS if "." in module} == {*rows, "__main__"}
    # The studies and their command line use the public names, which gather all below them.
    rows |= {"": rows["studies"] + 0.5, "__main__": -1}

    def row_of(module):
        return rows[[*module.split("."), ""][1]]

    upward = [(a, b) for a in PATHS for b in imports_of(a) if row_of(b) < row_of(a)]
    assert not upward
