"""Run the sweep, one library at a time. Outcomes are kept, so an interrupted run resumes."""

import argparse
import collections
import hashlib
import importlib.metadata
import json
import sys
import textwrap
import warnings
from pathlib import Path

import jax
import platformdirs

import jaxcopula
from benchmarks import prior_sweep
from benchmarks.prior_sweep.integral import log_integral

TOLERANCE = 0.005  # on the log integral; its standard error must be below a third of this
PACKAGES = {"numpyro": "numpyro", "pymc": "pymc", "tfp": "tfp-nightly"}


def outcome(cases, label: str) -> tuple[str, str]:
    try:
        posterior = cases.posterior(cases.CASES[label])
        value, error = log_integral(posterior)
    except Exception as refusal:
        names_the_site = isinstance(refusal, ValueError) and "'x'" in str(refusal)
        has_a_remedy = ". " in str(refusal)
        verdict = "refused" if names_the_site and has_a_remedy else "FAILED"
        return verdict, f"{type(refusal).__name__}: {textwrap.shorten(str(refusal), 400)}"
    verdict = "right" if abs(value) < TOLERANCE and 3 * error < TOLERANCE else "WRONG"
    return verdict, f"{value:+.5f} +/- {error:.5f}"


def cache_file(library: str, cases) -> Path:
    """One file for each state of the adapters, the cases and the libraries."""
    package = Path(jaxcopula.__file__).parent
    sources = [*package.glob("_interop/**/*.py"), *package.glob("_posterior/*.py")]
    sources += [Path(cases.__file__), Path(__file__), Path(__file__).with_name("integral.py")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    version = importlib.metadata.version(PACKAGES[library])
    folder = platformdirs.user_cache_path("jaxcopula", appauthor=False) / "prior_sweep"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{library}-{version}-jax-{jax.__version__}-{digest[:12]}.json"


def sweep(library: str, only: list[str]) -> bool:
    cases = prior_sweep.load(library)
    path, installed = cache_file(library, cases), cases.installed()
    kept = json.loads(path.read_text()) if path.exists() else {}
    rows = dict.fromkeys(prior_sweep.unknown(cases), ("UNKNOWN", f"Add it to {cases.__name__}."))
    rows |= {name: ("not built", why) for name, why in cases.NOT_BUILT.items() if name in installed}
    for label in cases.CASES:
        if label.partition(":")[0] in installed and (not only or any(x in label for x in only)):
            if label not in kept:
                kept[label] = outcome(cases, label)
                path.with_suffix(".part").write_text(json.dumps(kept))
                path.with_suffix(".part").replace(path)
            rows[label] = kept[label]
    for label, (verdict, detail) in sorted(rows.items()):
        print(f"{library:8}{label:50}{verdict:10}{detail}")
    counts = collections.Counter(verdict for verdict, _ in rows.values())
    print(
        f"{library}: " + ", ".join(f"{count} {x}" for x, count in counts.most_common()), flush=True
    )
    return counts.keys() <= {"right", "refused", "not built"}


def main() -> None:
    parser = argparse.ArgumentParser(description=prior_sweep.__doc__.splitlines()[0])
    parser.add_argument("libraries", nargs="*", help="numpyro, pymc or tfp; by default all")
    parser.add_argument("--only", nargs="+", default=[], help="cases whose label holds this text")
    arguments = parser.parse_args()
    if set(arguments.libraries) - set(prior_sweep.LIBRARIES):
        parser.error(f"the libraries are {', '.join(prior_sweep.LIBRARIES)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    passed = [sweep(name, arguments.only) for name in arguments.libraries or prior_sweep.LIBRARIES]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
