"""`jaxcopula demo`: from the birthweight data to the probabilities of three models."""

import argparse
import sys

import jax

import jaxcopula as jc
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula.studies import birthweight

_MODELS = {
    "M0": "ten risk factors",
    "M1": "M0 without race, with three interactions",
    "M2": "M1 with two quadratic terms in age",
}
_NUM_DRAWS = 4000
_THINNING = 25


def run_demo(options: argparse.Namespace) -> None:
    print("Which logistic regression best explains low birthweight in 189 births?\n")
    for name, description in _MODELS.items():
        print(f"  {name}  {description}")
    print(flush=True)
    print("A first run spends most of its time compiling.", file=sys.stderr)
    print("Sampling the models and estimating their evidence...", file=sys.stderr, flush=True)
    # Models of one size share the compilation of their sampler and of their density.
    size = max(map(len, birthweight.TERMS.values()))
    models = [birthweight.model(name, pad_to=size) for name in _MODELS]
    results = map(_evidence, _keys(options.seed), models)
    print(jc.compare(dict(zip(_MODELS, results, strict=True))))


@lightly_compiled
def _keys(seed: int) -> list[list[jax.Array]]:
    keys = (jax.random.fold_in(jax.random.key(seed), number) for number in range(len(_MODELS)))
    return [list(jax.random.split(key)) for key in keys]


def _evidence(keys: list[jax.Array], model: birthweight.Model) -> jc.Evidence:
    sampler_key, evidence_key = keys
    draws = birthweight.sample(sampler_key, _NUM_DRAWS, model, thinning=_THINNING)
    posterior = jc.from_draws(birthweight.log_density, draws, args=(model,))
    return jc.evidence(evidence_key, posterior, progress=False)
