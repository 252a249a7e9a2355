"""The README and the manual run as written."""

import re
from pathlib import Path

import jax
import pytest

import jaxcopula as jc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    """Every `python` block, in order. Code that cannot run here is fenced as `py`."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.M))


def run(page):
    namespace = {"__name__": "__main__"}
    with jax.enable_x64(False):  # as a reader has it
        exec(compile(code_of(page), str(page), "exec"), namespace)
    return namespace


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p)], ids=lambda page: page.name)
def test_page_runs_without_an_error_or_a_doubtful_result(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)["jc"] is jc


@pytest.mark.slow
def test_readme_prints_the_best_model_that_it_shows(capsys):
    comparison = run(PAGES[0])["comparison"]
    assert comparison.reliable
    best = "shape + color + (1|ID)"
    shown = PAGES[0].read_text().split("```text\n")[1]
    assert all(x.splitlines()[1].startswith(best) for x in (shown, capsys.readouterr().out))


def test_links_from_outside_the_manual_lead_to_its_pages():
    """`mkdocs build --strict` checks those inside it."""
    linked = set(re.findall(r"\]\((docs/[^)#]+)", PAGES[0].read_text()))
    assert linked == {f"docs/{page.name}" for page in PAGES[1:]}


def test_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: jaxcopula\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(set(listed) - {"plot"}) == sorted(jc.__all__)
