"""`compare_terms`: score the sub-models of one model, and weigh its terms."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._estimators.terms.scores import Scores
from jaxcopula._estimators.terms.search import Sample, search
from jaxcopula._estimators.terms.space import Space
from jaxcopula._estimators.terms.submodels import read_submodels
from jaxcopula._model.held_at_null import Entries
from jaxcopula._model.posterior import Posterior, key_first, require_posterior
from jaxcopula._results.term_comparison import Tally, TermComparison, odds_of_terms
from jaxcopula._results.terms import is_random
from jaxcopula._runtime.arguments import require_count, require_key
from jaxcopula._runtime.checks import warn
from jaxcopula._runtime.staging import is_eager

_FEWEST_SEARCHED, _MODELS_FOR_THE_PRIOR = 1024, 2**15
_MOST_SEARCH_ERROR = 0.05  # of the total mass; a larger one rests on too few draws to be known


@key_first
def compare_terms(
    key: Array,
    posterior: Posterior,
    terms: Mapping[str, Entries] | Sequence[str] | None = None,
    always: Sequence[str] = (),
    *,
    model_prior: str | tuple[float, float] = "uniform",
    max_models: int = 2**15,
    target_error: float | None = None,
    null: Mapping[str, float] | None = None,
    log_prior: Callable[..., Array] | None = None,
    progress: bool = True,
) -> TermComparison:
    """Find which terms of a model matter, from the evidence of each model that leaves some out.

    An interaction, such as `"a:b"`, is only in models that have its main effects.

    Args:
        key: A JAX key.
        posterior: The full model. It needs no draws.
        terms: For `from_formula` and `from_bambi`, the terms to test: by default all but the random
            ones. For any other model, each term's parameters by its name: `"effect"`,
            `("slopes", 0)`, `("slopes", [1, 2])`, or a list of those.
        always: Terms that every model has.
        model_prior: `"uniform"` makes the models equally likely. `"beta-binomial"` makes their
            sizes so, which guards against many idle terms, and a pair `(a, b)` sets its parameters.
        max_models: The most models to score. If there are more, it searches among them.
        target_error: The standard error sought for each log evidence. By default it is 0.01 for
            up to a hundred models, and 0.03 for more, whose errors average out.
        null: With a mapping, the value at which each parameter has no effect, if that is not 0.
        log_prior: With a mapping onto a model that is not NumPyro's or PyMC's, a JAX function from
            a position to the log density of the whole prior.
        progress: Whether to show progress on standard error.

    Returns:
        A `Comparison` whose names are formulas, with tables of the terms and the coefficients.

    Raises:
        ValueError: A term is unknown, or its parameters cannot be held at their null.

    Warns:
        EvidenceWarning: An evidence is unreliable, the search was too short, or a term's prior
            depends on what stays.
    """
    require_key(key, "compare_terms")
    require_posterior(posterior, "compare_terms")
    if not is_eager((key, posterior)):
        raise TypeError("compare_terms builds a table on the host. Call it outside jit and vmap.")
    max_models = require_count("max_models", max_models, _FEWEST_SEARCHED)
    terms = [terms] if isinstance(terms, str) else terms
    always = [always] if isinstance(always, str) else always
    mapping = terms if isinstance(terms, Mapping) else None
    family, faults, cautions, notes = read_submodels(key, posterior, mapping, null, log_prior)
    tested = [x for x in family.names if not is_random(x)] if terms is None else list(terms)
    space = Space.of(family.names, tested, always, model_prior)

    models = space.all_models(max_models)
    count = max_models if models is None else len(models)
    if target_error is None:
        target_error = 0.01 if count <= 100 else 0.03
    scores = Scores(key, family, count * len(posterior.start), target_error, progress)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if models is None:
        sample = search(random, space, lambda x: scores.add(x) + space.log_prior(x), max_models)
    else:
        sample = Sample.exactly(models)
        scores.add(models)
    log_total, prior_odds = _prior_totals(random, space, models)
    prior = np.exp(space.log_prior(sample.models) - log_total)
    weights = special.softmax(scores.log_evidence + np.log(prior) + sample.log_weight)

    if not scores.reliable.all():
        faults.append(
            f"The evidences of {np.sum(~scores.reliable):,} of {len(weights):,} models, with a "
            f"probability of {weights[~scores.reliable].sum():.2g}, are not reliable. "
            f"{scores.doubt}"
        )
    if (error := np.linalg.norm(weights * sample.error)) > _MOST_SEARCH_ERROR:
        faults.append(
            f"The search has not settled: a few lucky models leave the total mass uncertain by "
            f"{error:.0%} or more. Raise max_models."
        )
    if faults or cautions:
        warn("compare_terms: " + "\n".join(faults + cautions))
    tally = Tally(
        sample.models,
        scores.log_evidence,
        scores.std_error,
        scores.reliable,
        prior,
        sample.log_weight,
        sample.error,
    )
    return TermComparison.of(
        family.names,
        tally,
        prior_odds,
        scores.average(random, sample.models, weights),
        is_searched=models is None,
        reliable=not faults,
        messages=(*faults, *cautions, _prior_in_words(space), *notes),
    )


def _prior_totals(
    random: np.random.Generator, space: Space, models: np.ndarray | None
) -> tuple[float, np.ndarray]:
    """Return the log of the sum of `log_prior`, and each tested term's prior log odds and error."""
    if models is None and not space.needs[:, space.is_tested].any():
        a, b = space.beta or (1, 1)
        return 0.0, np.tile([np.log(a / b), 0], (space.is_tested.sum(), 1))
    # Where interactions rule models out, the prior is searched just as the posterior was.
    sample = (
        search(random, space, space.log_prior, _MODELS_FOR_THE_PRIOR)
        if models is None
        else Sample.exactly(models)
    )
    mass = space.log_prior(sample.models) + sample.log_weight
    return float(special.logsumexp(mass)), odds_of_terms(sample.models, mass, sample.error)


def _prior_in_words(space: Space) -> str:
    if space.beta is None:
        return "The models are equally likely a priori."
    return "The number of terms has a beta-binomial({:g}, {:g}) prior.".format(*space.beta)
