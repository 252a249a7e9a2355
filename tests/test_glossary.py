import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def checks_in_the_source():
    """Read from the code, since some checks are made only when they fire."""
    for path in (ROOT / "jaxcopula").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_check = isinstance(node, ast.Call) and re.fullmatch(
                r"Check(\.literal)?", ast.unparse(node.func)
            )
            if is_check and isinstance(node.args[0], ast.Constant):
                severity = re.search(r"Severity\.(\w+)", ast.unparse(node))
                yield node.args[0].value, severity[1].lower() if severity else "doubtful"


def test_the_manual_lists_every_flag_with_its_effect_and_no_other():
    page = (ROOT / "docs" / "diagnostics.md").read_text()
    listed = re.findall(r"^\| `(\w+)` \| (unusable|doubtful|caution|note) \|", page, re.MULTILINE)
    assert len(listed) > 30
    assert set(listed) == set(checks_in_the_source())
