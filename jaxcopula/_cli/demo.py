"""`jaxcopula demo`: from the birthweight data to the probabilities of three models."""

import argparse
import sys

import jax

import jaxcopula as jc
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
    results = {}
    for number, name in enumerate(_MODELS):
        print(f"Sampling {name} and estimating its evidence...", file=sys.stderr, flush=True)
        key = jax.random.fold_in(jax.random.key(options.seed), number)
        results[name] = _evidence(key, name)
    print(jc.compare(results))


def _evidence(key: jax.Array, name: str) -> jc.Evidence:
    sampler_key, evidence_key = jax.random.split(key)
    # Models of one size share one compilation, which is most of a first run's time.
    model = birthweight.model(name, pad_to=max(map(len, birthweight.TERMS.values())))
    draws = birthweight.sample(sampler_key, _NUM_DRAWS, model, thinning=_THINNING)
    posterior = jc.from_draws(birthweight.log_density, draws, args=(model,))
    return jc.evidence(evidence_key, posterior)
