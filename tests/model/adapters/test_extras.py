import subprocess
import sys

# None in sys.modules makes an import fail, as it would where the package is not installed.
WITHOUT_EXTRAS = """
import sys
import jaxcopula as jc
import jaxcopula.plot

extras = "numpyro funsor pymc pytensor arviz tensorflow_probability matplotlib pandas".split()
extras += ["bambi", "bridgestan", "stanli", "formulae"]
assert not set(extras) & set(sys.modules), set(extras) & set(sys.modules)
sys.modules.update(dict.fromkeys(extras))
result = jc.load("tests/results/format-1.json")["bridge"]
adapters = jc.from_numpyro, jc.to_numpyro, jc.from_pymc, jc.from_tfp, jc.to_tfp, jc.from_bambi
for function in *adapters, lambda x: jc.from_formula("y ~ x", x), jc.plot.overlap:
    try:
        function(result)
    except ImportError as error:
        print(str(error).split("run ")[-1])
"""


def test_importing_loads_no_extra_and_a_missing_one_gives_its_command(request):
    command = [sys.executable, "-c", WITHOUT_EXTRAS]
    run = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert run.returncode == 0, run.stderr
    extras = "numpyro", "numpyro", "pymc", "tfp", "tfp", "bambi", "formula", "plot"
    assert run.stdout.splitlines() == [f'pip install ".[{extra}]"' for extra in extras]
