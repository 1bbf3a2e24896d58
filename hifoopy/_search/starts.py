"""Where the search starts: at random, from a controller of lower order, or near a good one."""

import cmath
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hifoopy._goals.terms import DistanceTerm, PseudospectralTerm
from hifoopy._plants.dense import Model, continuous_rates
from hifoopy._plants.loop import Loop
from hifoopy._search.problem import Problem
from hifoopy._search.runs import Run
from hifoopy._search.scaling import Evens, Scaling, loop_gains, scaling_at
from hifoopy._system import System
from hifoopy._typing import Array


class Recipe(NamedTuple):
    """A kind of random start."""

    evens: Evens
    size: float = 0.0  # its gains are up to 10**size times their scale
    first_rate: float = math.inf  # of the relaxation, which helps most plants and misleads some
    thorough: bool = False


# No one kind suits every plant, so they take turns. The first five differ as much as they can: if those
# agree, the search ends.
RECIPES = (
    Recipe(Evens.MATRICES, 0.5),
    Recipe(Evens.LOOP),
    Recipe(Evens.NOTHING, 0.5),
    Recipe(Evens.LOOP, 2.0, first_rate=3e-3),
    Recipe(Evens.PERFORMANCE, thorough=True),
    Recipe(Evens.LOOP),
    Recipe(Evens.LOOP, 1.0),
    Recipe(Evens.MATRICES, 1.5, thorough=True),
    Recipe(Evens.NOTHING, 0.5, first_rate=1e-2),
    Recipe(Evens.LOOP, first_rate=1e-3),
    Recipe(Evens.MATRICES, -1.0),
    Recipe(Evens.LOOP, thorough=True),
    Recipe(Evens.PERFORMANCE, 1.0, first_rate=1e-2),
)
# No loop crosses over where its every channel rolls off faster than this power of the frequency, as far up
# a diffusion's response. A gain that matters there is absurd everywhere else.
STEEPEST, RETREAT = 3.5, 4.0


class Starts:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self._users_states = any(isinstance(t, DistanceTerm | PseudospectralTerm) for t in problem.terms)
        self._recipes = itertools.cycle(RECIPES)

    def fresh(self) -> Run:
        """A random controller."""
        rng, order, recipe = self.rng, self.problem.order, next(self._recipes)
        if recipe is RECIPES[0] and all(
            model.rates.real.max(initial=-1) < 0 for model in self.problem.request.models
        ):
            recipe = recipe._replace(size=0.0)  # little feedback keeps a stable plant stable
        scaling = self._scaling(recipe.evens)
        scale = scaling.entries(order)
        size = 10 ** (recipe.size - rng.uniform(0, 1.5) - 0.5 * self.problem.landscape.blurs)
        guess = size * scale * rng.normal(size=scale.shape)
        if order:
            m, p = len(scaling.controls), len(scaling.measurements)
            guess[m:, :p] /= math.sqrt(size)
            guess[:m, p:] /= math.sqrt(size)
            guess[m:, p:] = self._dynamics(order, scaling.omega)
        omega = scaling.omega / float(self.problem.request.plant.dt or 1)
        x = self.problem.parametrization.draw(guess, scale, omega, rng)
        return Run(order, x, scale, first_rate=recipe.first_rate, thorough=recipe.thorough)

    def given(self, x: Array) -> Run:
        """The user's start, which may be nearly optimal already."""
        return Run(self.problem.order, x, self._scaling().entries(self.problem.order), first_rate=1e-3)

    def lifted(self, parent: System) -> Run:
        """The parent with new stable states, weakly coupled: uncoupled ones would be a stationary point."""
        rng, order = self.rng, self.problem.order
        scaling = self._scaling(rates=self._loop_rates(parent))
        scale, extra = scaling.entries(order), order - len(parent.A)
        gain = 10 ** rng.uniform(-1.5, -0.3) * scale * rng.normal(size=scale.shape)
        rows, columns = len(scale) - extra, scale.shape[1] - extra
        gain[:rows, :columns] = parent.as_gain()
        gain[len(scaling.controls) : rows, columns:] = gain[rows:, len(scaling.measurements) : columns] = 0.0
        gain[rows:, columns:] = self._dynamics(extra, scaling.omega)
        return self._from_gain(gain, scale)

    def hopped(self, elite: list[Run]) -> Run:
        """A point some way from one of the best runs: towards or away from another, or at random."""
        rng, parametrization = self.rng, self.problem.effective
        points = [run.best.x for run in elite if run.best]
        chosen = min(rng.geometric(0.7), len(elite)) - 1
        x, scale = points.pop(chosen), elite[chosen].scale
        steps = parametrization.steps(x, abs(parametrization.gain(x)) + 0.1 * scale) * rng.normal(size=len(x))
        # Optima often line one valley. Controllers with states cannot be mixed: their realisations differ.
        if points and not self.problem.order and rng.random() < 0.5:
            x = (
                x
                + rng.choice([-1, 1]) * 10 ** rng.uniform(-0.5, 1.2) * (points[rng.integers(len(points))] - x)
                + 0.01 * steps
            )
        else:
            x = x + 10 ** rng.uniform(-1.2, 0.3) * steps
        return Run(self.problem.order, x, scale, independent=False, first_rate=10 ** rng.uniform(-3, -1))

    def _from_gain(self, gain: Array, scale: Array) -> Run:
        problem = self.problem
        controller = System.from_gain(gain, problem.order, problem.request.plant.dt)
        try:
            x = problem.parametrization.match(controller)
        except ValueError:
            x = problem.parametrization.draw(gain, scale, 1.0, self.rng)
        return Run(problem.order, x, scale)

    def _model(self) -> Model:
        models = self.problem.request.models
        return models[self.rng.integers(len(models))]

    def _loop_rates(self, controller: System) -> Array:
        model = self._model()
        try:
            poles = np.linalg.eigvals(Loop(model.plant, len(controller.A)).close(controller.as_gain()).A)
        except np.linalg.LinAlgError:
            return model.rates
        return continuous_rates(poles.astype(complex), model.sampled)

    def _scaling(self, evens: Evens = Evens.LOOP, rates: Array | None = None) -> Scaling:
        """The scaling near an unstable pole, or at a frequency drawn from the poles' speeds."""
        rng, model = self.rng, self._model()
        rates = model.rates if rates is None else rates
        rates = rates[abs(rates) > 1e-3 * model.speeds[0]]
        unstable = rates[rates.real > -1e-9 * abs(rates)]
        if len(unstable) and rng.random() < 0.5:
            pole = complex(rng.choice(unstable))
            return scaling_at(model, pole + abs(pole) * 10 ** rng.uniform(-2, 0), evens, self._users_states)
        speed = float(rng.choice(abs(rates) if len(rates) else model.speeds)) * 10 ** rng.uniform(-0.7, 0.7)
        s = cmath.rect(min(speed, 2.0) if model.sampled else speed, rng.uniform(1.0, 1.4))
        upper = loop_gains(model, s)
        while (
            abs(s) > RETREAT * model.speeds[0]
            and not (upper * RETREAT**STEEPEST > (lower := loop_gains(model, s / RETREAT))).any()
        ):
            s, upper = s / RETREAT, lower
        return scaling_at(model, s, evens, self._users_states)

    def _dynamics(self, order: int, omega: float) -> Array:
        """A stable state matrix of real poles and resonances, the first near `omega`."""
        rng, sampled = self.rng, self.problem.sampled
        blocks: list[Array] = []
        while remaining := order - sum(map(len, blocks)):
            speed = omega * 10 ** (rng.uniform(-0.7, 0.7) * bool(blocks))
            resonant = remaining > 1 and rng.random() < 0.5
            s = cmath.rect(speed, math.acos(-(10 ** rng.uniform(-1.3, -0.1)))) if resonant else -speed + 0j
            z = cmath.exp(s) if sampled else s
            blocks.append(np.array([[z.real, z.imag], [-z.imag, z.real]] if resonant else [[z.real]]))
        return block_diag(*blocks)


def padded(problem: Problem, controller: System) -> System:
    """The controller with uncoupled states up to the problem's order, which change no goal or constraint.

    They are as fast as the fastest closed-loop pole, so they are never the worst in any sense.
    """
    extra = problem.order - len(controller.A)
    if not extra:
        return controller
    speeds = []
    for model in problem.request.models:
        poles = np.linalg.eigvals(Loop(model.plant, len(controller.A)).close(controller.as_gain()).A)
        rates = np.log(poles + 1e-300 + 0j) if model.sampled else poles
        speeds.append(abs(rates).max(initial=0.0) or model.speed)
    pole = math.exp(-max(speeds)) if problem.sampled else -max(speeds)
    gain = block_diag(controller.as_gain(), pole * np.eye(extra))
    return System.from_gain(gain, problem.order, controller.dt)
