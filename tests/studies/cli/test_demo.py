import numpy as np
import pytest

from jaxcopula.studies._cli import main, process

# By importance sampling with SciPy, each with a standard error of 0.001.
TRUTH = {"M0": -124.063, "M1": -119.666, "M2": -121.967}


@pytest.mark.slow
def test_the_demo_finds_the_true_evidence_and_probabilities(capsys, monkeypatch):
    monkeypatch.setattr(process, "keep_compilations", lambda: None)
    assert main(["demo"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if "+/-" in line]
    assert [words[0] for words in lines] == ["M1", "M2", "M0"]
    total = np.logaddexp.reduce(list(TRUTH.values()))
    for name, log_evidence, *_, probability, _, _, verdict in lines:
        assert float(log_evidence) == pytest.approx(TRUTH[name], abs=0.005)
        assert float(probability) == pytest.approx(np.exp(TRUTH[name] - total), abs=0.002)
        assert verdict == "reliable"
