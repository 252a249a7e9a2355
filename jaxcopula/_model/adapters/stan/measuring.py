"""The masses of the parts of a Stan program's prior.

If a part's mass is the same whatever the values of its parents, it is a plain factor of the whole.
If not, it is averaged over their prior.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from jaxcopula._model.adapters.stan.fits import by_name, flattened, unconstrained
from jaxcopula._model.adapters.stan.integrals import NUM_DRAWS, Integrand, Mass
from jaxcopula._model.adapters.stan.models import Model, Runner, value_and_gradient
from jaxcopula._model.adapters.stan.parts import Part, code_of, is_textbook
from jaxcopula._model.adapters.stan.syntax import Program, Variable
from jaxcopula._model.adapters.stan.terms import Term

# From a model and its draws by name, to a log evidence and its error. NaN if it is in doubt.
Estimator = Callable[[Model, Mapping[str, np.ndarray]], tuple[float, float]]
Values = dict[str, np.ndarray]

NUM_ERRORS = 4.5
# Where a part's parents are held, as quantiles of their priors.
_MIDDLE, _ENDS, _OTHER_LEVELS = [0.5], [0.0, 1.0], [0.03, 0.2, 0.5, 0.8, 0.97]
_NUM_HELD, _NUM_SAMPLED = 8, 3  # the second is for a part that needs a sampler
# A vague prior's own draws of a scale would overflow, so their logarithms are kept within these.
_MAX_HELD, _MAX_AVERAGED = 7, 20
_NUM_STARTS, _NUM_BLOCKS, _NUM_COLUMNS = 60, 8, 16
_MAX_SHARE = 0.05  # of an average, for one draw
_SAME_MASS = 1e-4


class Measured(NamedTuple):
    parts: list[Part]
    log: float  # inf if it is improper, and NaN if it could not be measured
    error: float = 0.0
    entry: str = ""  # along which it is improper, as Stan names it

    @property
    def whole(self) -> Part:
        return Part.joined(self.parts)

    @property
    def names(self) -> list[str]:
        name, *indices = self.entry.split(".")
        return [f"{name}[{','.join(indices)}]"] if indices else [x.name for x in self.whole.own]


class _Found(NamedTuple):
    """A part's mass for one value of its parents."""

    mass: Mass
    transforms: Model  # of its draws
    has_draws: bool = True  # that are truly the part's

    def values(self, part: Part, row: int, limit: float) -> Values:
        point = self.mass.draws[row % len(self.mass.draws)]
        if any(x.is_constrained and "ordered" not in x.base for x in part.own):
            is_vague = self.mass.draws.std(axis=0) > _MAX_HELD / 2
            point = np.where(is_vague, np.clip(point, -limit, limit), point)
        values = by_name(self.transforms, self.transforms.param_constrain(point.copy()))
        return values | {x.name: np.sort(values[x.name]) for x in part.own if "ordered" in x.base}


class Meter:
    def __init__(self, program: Program, runner: Runner, start: Values, estimate: Estimator):
        self.program, self.runner, self.start, self.estimate = program, runner, start, estimate
        self.held = [dict(start) for _ in range(_NUM_HELD)]
        self.random = np.random.default_rng(0)
        self.uniforms = qmc.Sobol(_NUM_COLUMNS, rng=0).random(NUM_DRAWS) + 2.0**-31

    def constant(self, terms: list[Term]) -> float:
        if not terms:
            return 0.0
        model = self.runner.model(*code_of(Part([], terms), self.program, self.start))
        return value_and_gradient(model, np.zeros(0), False)[0]

    def measure(self, parts: list[Part]) -> list[Measured]:
        done: list[Measured] = []
        for part in parts:
            found, family = self._as_factor(part), [part]
            if found is None:
                while earlier := [x for x in done if Part.joined(family).parents & {*x.whole.own}]:
                    done = [x for x in done if x.parts not in [y.parts for y in earlier]]
                    family += [y for x in earlier for y in x.parts]
                found = self._together([x for x in parts if x in family])
            lengths = log_mass_of_lengths(found.whole.own, self.start)
            done.append(found._replace(log=found.log - lengths))
        return done

    def _as_factor(self, part: Part) -> Measured | None:
        """None if its mass depends on its parents."""
        each: list[_Found] = []
        num_sampled = 0
        for held in self.held if part.parents else self.held[:1]:
            if (found := self._without_sampler(part, held, self.uniforms)) is None:
                if each and not num_sampled and not any(x.is_cut for x in part.terms):
                    continue  # its form is known, and these values are too extreme to confirm it
                found, num_sampled = self._with_sampler(part, held), num_sampled + 1
            elif each and self._is_rounding(part, held, found.mass, each[0].mass):
                continue
            each.append(found)
            masses = [x.mass for x in each if math.isfinite(x.mass.log)]
            if found.mass.log == -math.inf or not _agree(masses):
                return None
            if not math.isfinite(each[0].mass.log) or num_sampled == _NUM_SAMPLED:
                break
        self._hold(part, each)
        if not math.isfinite((first := each[0].mass).log):
            is_entry = first.entry is not None and part.terms and not part.own[0].is_transformed
            entry = each[0].transforms.param_unc_names()[first.entry or 0]
            return Measured([part], first.log, entry=entry if is_entry else "")
        best = min(masses, key=lambda x: x.error)
        return Measured([part], best.log, max(best.error, float(np.std([x.log for x in masses]))))

    def _is_rounding(self, part: Part, held: Values, mass: Mass, usual: Mass) -> bool:
        """Whether a mass is unusual only because Stan's tail probabilities have lost their digits.

        A true dependence is smooth, so a nudge to the parents changes little of the difference.
        """
        if _agree([mass, usual]):
            return False
        names = [x.name for x in part.parents if x.name in held and not x.is_transformed]
        steps = {x: np.minimum(abs(held[x]), abs(held[x] - self.held[0][x])) for x in names}
        nudged = held | {x: held[x] + step / 1000 for x, step in steps.items()}
        other = self._without_sampler(part, nudged, self.uniforms)
        return other is not None and abs(other.mass.log - mass.log) > abs(mass.log - usual.log) / 20

    def _together(self, parts: list[Part]) -> Measured:
        whole = Part.joined(parts)
        found = self._without_sampler(whole, self.start, self.uniforms)
        # Under a scale there is a funnel, in whose neck a sampler may miss an infinite mass.
        if not found and not any(x.is_constrained for part in parts for x in part.parents):
            found = self._with_sampler(whole, self.start)
        if found is None or not found.mass.log > -math.inf:
            return Measured(parts, *self._averaged(parts))
        self._hold(whole, [found])
        return Measured(parts, found.mass.log, found.mass.error)

    def _averaged(self, parts: list[Part]) -> tuple[float, float]:
        """The product of the parts' masses, averaged over quasi-random draws of each in turn."""
        logs, errors = np.zeros(NUM_DRAWS), {}
        roots: dict[int, _Found] = {}
        for row in range(NUM_DRAWS):
            held, uniforms = dict(self.start), self.uniforms
            for at, part in enumerate(parts):
                found = roots.get(at) or self._without_sampler(part, held, uniforms)
                if not part.parents:
                    roots[at] = found = found or self._with_sampler(part, held)
                if not found or not found.mass.log < math.inf:
                    return math.nan, math.nan
                if not found.has_draws and part is not parts[-1]:
                    return math.nan, math.nan
                logs[row] += found.mass.log
                if logs[row] == -math.inf:
                    break
                errors[at] = found.mass.error * (not part.parents)
                held |= found.values(part, row, _MAX_AVERAGED)
                uniforms = uniforms[:, found.mass.draws.shape[1] :]
        if not np.isfinite(logs).any() or (shares := special.softmax(logs)).max() > _MAX_SHARE:
            return math.nan, math.nan
        error = shares.reshape(_NUM_BLOCKS, -1).sum(axis=1).std(ddof=1) * _NUM_BLOCKS**0.5
        return special.logsumexp(logs) - math.log(NUM_DRAWS), math.hypot(error, *errors.values())

    def _without_sampler(self, part: Part, held: Values, uniforms: np.ndarray) -> _Found | None:
        integrand = self._integrand(part, held, uniforms)
        transforms = integrand.transforms
        if (height := value_and_gradient(integrand.model, integrand.start, False)[0]) in (
            -math.inf,
            math.inf,
        ):
            # An infinite density has divided by a probability that was rounded to zero.
            log_mass = height if height < 0 else math.nan
            return _Found(Mass(log_mass, 0.0, integrand.nearby()), transforms)
        if is_textbook(part, len(integrand.start)):
            return _Found(Mass(0.0, 0.0, integrand.nearby()), transforms, has_draws=False)
        if len(part.own) == 1 and "ordered" in part.own[0].base:
            free = self._integrand(part, held, uniforms, is_relaxed=True)
            if mass := free.in_order(self.start[part.own[0].name].shape[-1]):
                return _Found(mass, free.transforms)
        mass = integrand.exact(any(x.is_cut for x in part.terms))
        return _Found(mass, transforms) if mass else None

    def _with_sampler(self, part: Part, held: Values) -> _Found:
        integrand = self._integrand(part, held, self.uniforms)
        transforms = integrand.transforms
        draws = self.runner.sample(*code_of(part, self.program, held), integrand.start)
        log_mass, error = self.estimate(integrand.model, draws)
        try:
            chains = unconstrained(transforms, draws)
        except ValueError:
            return _Found(Mass(math.nan, math.nan, integrand.nearby()), transforms)
        rows = self.random.permutation(np.concatenate(chains))[:NUM_DRAWS]
        return _Found(Mass(log_mass, error, rows), transforms)

    def _integrand(
        self, part: Part, held: Values, uniforms: np.ndarray, is_relaxed: bool = False
    ) -> Integrand:
        model, transforms = (
            self.runner.model(*code_of(x, self.program, held, is_relaxed))
            for x in (part, Part(part.own, []))
        )
        size = len(model.param_unc_names())
        spreads = np.geomspace(1, 1e4, _NUM_STARTS)[:, None]
        points = list(spreads * np.random.default_rng(0).uniform(-1, 1, (_NUM_STARTS, size)))
        with contextlib.suppress(RuntimeError):  # its bounds may have moved
            points.insert(1, transforms.param_unconstrain(flattened(model, self.start)))
        valid = (x for x in points if math.isfinite(value_and_gradient(model, x, False)[0]))
        return Integrand(model, transforms, next(valid, points[0]), uniforms)

    def _hold(self, part: Part, each: list[_Found]) -> None:
        """Give the part's parameters values from across their prior, for later parts."""
        levels = np.hstack([self.random.permutation(x) for x in (_MIDDLE, _ENDS, _OTHER_LEVELS)])
        for held, level, found in zip(self.held, levels, itertools.cycle(each)):
            order = np.argsort(found.mass.draws.sum(axis=1))
            held |= found.values(part, order[round(level * (len(order) - 1))], _MAX_HELD)


def log_mass_of_lengths(parameters: list[Variable], values: Values) -> float:
    """Stan gives each unit vector a length, whose chi distribution lacks its constant."""
    spheres = [values[x.name] for x in parameters if x.base == "unit_vector" and x.name in values]
    sizes = [x.shape[-1] for x in spheres for _ in range(x.size // x.shape[-1])]
    return sum((x / 2 - 1) * math.log(2) + math.lgamma(x / 2) for x in sizes)


def _agree(masses: list[Mass]) -> bool:
    return all(
        abs(a.log - b.log) < _SAME_MASS + NUM_ERRORS * math.hypot(a.error, b.error)
        for a, b in itertools.combinations(masses, 2)
    )
