"""`compare_group` beside groupBMC and the exact sum: python -m benchmarks.group

It needs `pip install groupBMC`. Both get the same uniform prior, and then groupBMC's default.
"""

import time

import numpy as np
from groupBMC.groupBMC import GroupBMC
from scipy.special import expit

import jaxcopula as jc
from benchmarks.group_sums import exact_group

FIELDS = "frequency", "exceedance_probability", "protected_exceedance_probability", "omnibus_risk"
# Subjects, models, and the mean log Bayes factor of a subject's own model against another.
CASES = [(20, 2, 8), (20, 2, 0.5), (30, 3, 8), (30, 3, 0.5), (16, 5, 2), (500, 10, 2)]
MOST_SUMMED = 30  # subjects


def simulate(seed: int, num_subjects: int, num_models: int, strength: float) -> np.ndarray:
    """Each model predicts a shift in a normal observation of its own."""
    random, shift = np.random.default_rng(seed), np.sqrt(strength)
    shares = np.append(2.0, np.ones(num_models - 1))
    followed = random.multinomial(1, shares / shares.sum(), num_subjects)
    return shift * (shift * followed + random.normal(size=followed.shape))


def ours(logs: np.ndarray, prior: float) -> dict:
    group = jc.compare_group(logs, prior_counts=prior)
    order = np.argsort(np.array(group.names, int))
    found = {x: getattr(group, x) for field in FIELDS for x in (field, f"{field}_error")}
    return {field: x[order] if np.ndim(x) else x for field, x in found.items()}


def variational(logs: np.ndarray, prior: float) -> dict:
    """Its null reads the counts as probabilities, so it is given equal ones that sum to 1."""
    count = logs.shape[1]
    fit = GroupBMC(logs.T, np.full(count, prior), max_iter=1000)
    risk = expit(GroupBMC(logs.T).F0() - fit.F1())
    found = fit.get_result()
    chances = found.exceedance_probability
    values = found.frequency_mean, chances, (1 - risk) * chances + risk / count, risk
    return dict(zip(FIELDS, values, strict=True))


def main() -> None:
    print(
        "| subjects | models | strength | prior count | method | frequency | exceedance | ", end=""
    )
    print("protected | omnibus risk | seconds |\n" + "|---" * 10 + "|")
    scores = []
    for seed, (num_subjects, num_models, strength) in enumerate(CASES):
        logs = simulate(seed, num_subjects, num_models, strength)
        methods = {"exact sum": exact_group} if num_subjects <= MOST_SUMMED else {}
        methods |= {"compare_group": ours, "groupBMC": variational}
        for prior in 1.0, 1 / num_models:
            found = {}
            for name, method in methods.items():
                start = time.process_time()
                found[name] = method(logs, prior)
                cells = [f"{np.ravel(found[name][field])[0]:.3f}" for field in FIELDS]
                case = [num_subjects, num_models, strength, f"{prior:.2g}", name]
                print("", *case, *cells, f"{time.process_time() - start:.2f} |", sep=" | ")
            if "exact sum" in found:
                own, exact = found["compare_group"], found["exact sum"]
                misses = [np.ravel(own[x] - exact[x]) for x in FIELDS]
                errors = [np.ravel(own[f"{x}_error"]) for x in FIELDS]
                theirs = [np.ravel(found["groupBMC"][x] - exact[x]) for x in FIELDS]
                scores.append([np.concatenate(x) for x in (misses, errors, theirs)])
    misses, errors, theirs = np.concatenate(scores, axis=1)
    ratios = misses[errors > 1e-5] / errors[errors > 1e-5]
    print(
        f"\nLargest miss: compare_group {abs(misses).max():.4f}, groupBMC {abs(theirs).max():.4f}"
    )
    print(f"RMS of our {len(ratios)} misses over their errors: {np.mean(ratios**2) ** 0.5:.2f}")


if __name__ == "__main__":
    main()
