"""The manual's list of flags comes from the code."""

import re
import runpy
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
HOOKS = runpy.run_path(str(DOCS / "hooks.py"))


def test_the_manual_lists_every_flag_under_its_effect_and_no_other():
    written = (DOCS / "results.md").read_text()
    page = HOOKS["on_page_markdown"](written).split("## Every flag")[1]
    unusable, doubtful, cautions, notes = (
        set(re.findall(r"^\| `(\w+)` \| .+ \|$", part, re.M)) for part in page.split("\n### ")[1:]
    )
    assert "invalid_draw" in unusable and "weighed" in notes
    assert "many_divergences" in doubtful & cautions  # it is only a caution in a funnel
    assert "split R-hat <i>rhat</i>," in page

    listed = unusable | doubtful | cautions | notes
    assert len(listed) > 90
    common = written.split("## When something is flagged")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)`", common, re.M)) <= listed
