"""Can 200 choices tell two bandit learners apart, and which is commoner in a group of 30?

It saves two pictures in the current folder.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import log_likelihood
from scipy import optimize

import jaxcopula as jc

jax.config.update("jax_enable_x64", True)

NUM_TRIALS = 200
# The chance that each arm pays. The better arm changes every 50 trials.
PAYOFFS = jnp.array([[0.3, 0.7], [0.7, 0.3]])[np.arange(NUM_TRIALS) // 50 % 2]


def rescorla_wagner():
    """It moves the chosen arm's value towards each reward, and favours the better arm."""
    rate, sharpness = sample("rate", dist.Beta(2, 2)), sample("sharpness", dist.Gamma(2, 1))

    def trial(values, payoffs):
        choice = sample("choice", dist.Bernoulli(logits=sharpness * (values[1] - values[0])))
        reward = sample("reward", dist.Bernoulli(payoffs[choice]))
        return values + rate * (jnp.arange(2) == choice) * (reward - values), None

    scan(trial, jnp.full(2, 0.5), PAYOFFS)


def win_stay_lose_shift():
    """It repeats a choice that paid and switches otherwise, unless it lapses into guessing."""
    lapse = sample("lapse", dist.Beta(2, 2))

    def trial(plan, payoffs):
        choice = sample("choice", dist.Bernoulli(lapse / 2 + (1 - lapse) * plan))
        reward = sample("reward", dist.Bernoulli(payoffs[choice]))
        return jnp.where(choice == reward, 1.0, 0.0), None

    scan(trial, 0.5, PAYOFFS)


models = {"Rescorla-Wagner": rescorla_wagner, "win-stay": win_stay_lose_shift}
study = jc.simulate(jax.random.key(0), models, 30, observed=["choice", "reward"])
print(study)
jc.plot.confusion(study).savefig("recovery-confusion.png")

group = jc.compare_group(study.results, names=study.names)
print(group)
jc.plot.group(group).savefig("recovery-group.png")


def bic(model, **bounds):
    """Maximise each subject's likelihood, within bounds by site, from three starts."""

    @jax.jit
    @jax.value_and_grad
    def loss(point, data):
        values = dict(zip(bounds, point, strict=True))
        return -log_likelihood(handlers.condition(model, data), values, batch_ndims=0)[
            "choice"
        ].sum()

    def least(data):
        options = {"args": (data,), "jac": True, "bounds": list(bounds.values())}
        starts = np.outer([0.2, 0.5, 0.8], np.ones(len(bounds)))
        return min(optimize.minimize(loss, x, **options).fun for x in starts)

    losses = [least({site: x[i] for site, x in study.data.items()}) for i in range(30)]
    return 2 * np.array(losses) + len(bounds) * np.log(NUM_TRIALS)


scores = [
    bic(rescorla_wagner, rate=(1e-3, 1), sharpness=(1e-3, 50)),
    bic(win_stay_lose_shift, lapse=(1e-3, 1)),
]
by_bic = np.argmin(scores, axis=0)
print(f"BIC picks another model for {np.sum(by_bic != study.chosen_model)} of the 30 subjects.")
for method, chosen in ("The evidence", study.chosen_model), ("BIC", by_bic):
    print(f"{method} finds the true model of {np.sum(chosen == study.true_model)}.")
