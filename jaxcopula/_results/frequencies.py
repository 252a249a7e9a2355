"""The posterior of the models' frequencies r in a population, by tempered SMC in NumPy.

The prior is r ~ Dirichlet(counts), and subject n has the likelihood sum_k r_k Z_nk (Stephan et al.,
2009). The usual variational Dirichlet counts a subject who tells nothing as one more observation,
so it is too sure of itself where the evidence is weak. This has only Monte Carlo error, which
independent runs measure.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit, log_softmax, logsumexp, softmax

NUM_RUNS = 32
_WORK, _FEWEST, _MOST = 2**20, 32, 256  # particles x subjects x models; particles in a run
_EFFECTIVE_SHARE = 0.6  # of the particles, after each rise of the exponent
_SWEEPS_A_LEVEL, _SWEEPS_KEPT = 3, 32
_DRAWS_FOR_SLOPES = 8192
_TINY = 1e-300


class Estimate(NamedTuple):
    """A posterior summary from each run, and how it would move with each log evidence."""

    runs: np.ndarray  # (run, ...)
    slopes: np.ndarray  # (..., subject, model)

    def with_error(self, std_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean, and its error from both the runs and the evidences, to first order."""
        inherited = np.sum(np.square(self.slopes * std_error), axis=(-2, -1))
        return self.runs.mean(axis=0), np.sqrt(inherited + variance_of_runs(self.runs))


class Frequencies(NamedTuple):
    mean: Estimate
    exceedance: Estimate
    protected: Estimate
    omnibus_risk: Estimate
    interval: np.ndarray  # (2, model): the central 95%
    subjects: np.ndarray  # (run, subject, model): the probability of each model


def variance_of_runs(runs: np.ndarray) -> np.ndarray:
    return np.var(runs, axis=0, ddof=1) / len(runs)


def infer_frequencies(log_evidence: np.ndarray, counts: np.ndarray) -> Frequencies:
    """Summarise the posterior, given (subject, model) log evidences and the prior's counts."""
    likelihood, num_models = softmax(log_evidence, axis=1), len(counts)
    particles = _Particles(likelihood, counts)
    log_marginals = particles.temper()
    draws = np.concatenate([particles.sweep() for _ in range(_SWEEPS_KEPT)], axis=1)
    subjects = np.stack([run.T @ _reciprocals(run, likelihood) / len(run) for run in draws])
    subjects = subjects.swapaxes(1, 2) * likelihood

    rows = draws.reshape(-1, num_models)
    few = rows[particles.random.choice(len(rows), _DRAWS_FOR_SLOPES, replace=False)]
    mean = Estimate(draws.mean(axis=1), _slopes(few, few, likelihood))
    exceedance = Estimate(_is_top(draws).mean(axis=1), _slopes(_is_top(few), few, likelihood))

    # Under the null of Rigoux et al. (2014) each subject's likelihood is 1 / K, on this scale.
    pooled = logsumexp(log_marginals) - math.log(NUM_RUNS)
    log_odds = -len(likelihood) * math.log(num_models) - pooled
    risk, rest = np.exp(log_expit([log_odds, -log_odds]))
    # Each run's risk is linear in its marginal likelihood, so that their mean is the pooled one.
    risks = risk * (1 - rest * np.expm1(log_marginals - pooled))
    risk_slopes = risk * rest * (likelihood - subjects.mean(axis=0))
    gaps = 1 / num_models - exceedance.runs.mean(axis=0)
    protected = Estimate(
        rest * exceedance.runs + risk / num_models + np.outer(risks - risk, gaps),
        rest * exceedance.slopes + gaps[:, None, None] * risk_slopes,
    )
    interval = np.quantile(rows, [0.025, 0.975], axis=0)
    return Frequencies(
        mean, exceedance, protected, Estimate(risks, risk_slopes), interval, subjects
    )


def _is_top(draws: np.ndarray) -> np.ndarray:
    return draws.argmax(axis=-1)[..., None] == np.arange(draws.shape[-1])


def _reciprocals(draws: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    return 1 / (draws @ likelihood.T + _TINY)


def _slopes(values: np.ndarray, draws: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """The slope of E f in log Z_nk is the covariance of f with the chance that n follows k."""
    reciprocals, centred = _reciprocals(draws, likelihood), values - values.mean(axis=0)
    sums = [reciprocals.T @ (column[:, None] * draws) for column in centred.T]
    return np.stack(sums) * likelihood / len(draws)


class _Particles:
    """Log frequencies of shape (run, particle, model), which start as draws from the prior."""

    def __init__(self, likelihood: np.ndarray, counts: np.ndarray) -> None:
        self.random = np.random.default_rng(0)
        self._likelihood, self._counts, self._exponent = likelihood, counts, 0.0
        size = int(np.clip(_WORK // (NUM_RUNS * likelihood.size), _FEWEST, _MOST))
        shape = NUM_RUNS, size, len(counts)
        # A gamma variable of a small shape underflows, but its logarithm can be drawn this way.
        gammas = np.log(self.random.gamma(counts + 1, size=shape))
        self._logs = log_softmax(gammas - self.random.exponential(size=shape) / counts, axis=-1)
        self._values = self._log_likelihood(self._logs)

    def temper(self) -> np.ndarray:
        """Move to the posterior, and return each run's log marginal likelihood."""
        totals, size = np.zeros(NUM_RUNS), self._values.shape[1]
        while self._exponent < 1:
            rise = 1 - self._exponent
            while _effective_share(rise * self._values) < _EFFECTIVE_SHARE:
                rise *= 0.8
            totals += logsumexp(rise * self._values, axis=1) - math.log(size)
            for run, weights in enumerate(softmax(rise * self._values, axis=1)):
                marks = (self.random.random() + np.arange(size)) / size
                parents = np.searchsorted(np.cumsum(weights)[:-1], marks)
                self._logs[run] = self._logs[run, parents]
                self._values[run] = self._values[run, parents]
            self._exponent += rise
            for _ in range(_SWEEPS_A_LEVEL):
                self.sweep()
        return totals

    def sweep(self) -> np.ndarray:
        """Move every model's frequency, and return the frequencies."""
        models = np.arange(len(self._counts))
        # A rare model has little to trade, so common ones are chosen as partners more often.
        shares = np.exp(self._logs).mean(axis=(0, 1)) + 1 / len(models)
        for model in models:
            chances = np.where(models == model, 0, shares)
            self._trade([model, self.random.choice(models, p=chances / chances.sum())])
        return np.exp(self._logs)

    def _trade(self, pair: list[Any]) -> None:
        """Take a Metropolis step in the log ratio of two frequencies, and keep their sum.

        The data fix only the sum for models that predict alike, and this follows such a ridge.
        """
        old, shape = self._logs[..., pair], self._values.shape
        ratio = old[..., 0] - old[..., 1]
        scale = 3 * ratio.std() * np.exp(-1.5 * self.random.random(shape))
        ratio = ratio + scale * self.random.standard_normal(shape)
        total = np.logaddexp(old[..., :1], old[..., 1:])
        logs = self._logs.copy()
        logs[..., pair] = new = total + log_expit(np.stack([ratio, -ratio], axis=-1))
        values = self._log_likelihood(logs)
        gain = self._exponent * (values - self._values) + (new - old) @ self._counts[pair]
        accepted = gain > -self.random.exponential(size=shape)
        self._logs[accepted], self._values[accepted] = logs[accepted], values[accepted]

    def _log_likelihood(self, logs: np.ndarray) -> np.ndarray:
        mixed = (np.exp(logs) + _TINY).reshape(-1, logs.shape[-1]) @ self._likelihood.T
        return np.log(mixed, out=mixed).sum(axis=1).reshape(logs.shape[:-1])


def _effective_share(log_weights: np.ndarray) -> float:
    return 1 / np.sum(softmax(log_weights) ** 2) / log_weights.size
