"""Where the search starts: at random, from a controller of lower order, or near a good one."""

import cmath
import itertools
import math

import numpy as np
from scipy.linalg import block_diag

from hifoopy._plants.kind import PlantKind, continuous_rates
from hifoopy._search.problem import DesignProblem
from hifoopy._search.runs import Run, Standing, is_feasible
from hifoopy._search.scaling import Scaling, scaling_at
from hifoopy._search.tuning import Decades, Equilibrate
from hifoopy._structures.parametrization import Free, align
from hifoopy._system import System
from hifoopy._typing import Array

# A rate below this share of the plant's slowest is an integrator's, and one less damped than this, unstable.
INTEGRATOR, MARGINAL = 1e-3, 1e-9


class Starts:
    def __init__(self, problem: DesignProblem, rng: np.random.Generator) -> None:
        self.problem, self.rng, self.tuning = problem, rng, problem.request.tuning
        self._users_states = any(term.goal._in_users_states for term in problem.terms)
        self._recipes = itertools.cycle(self.tuning.recipes)
        free = problem.plants[:1] if isinstance(problem.parametrization, Free) else []
        self._suggested = (plant.first_start(problem.order) for plant in free)
        self._learnt: Array | None = None
        self._sharp_leads = False

    def learn(self, leader: Run) -> None:
        """Take frequencies from the best loop too, if it shows that the plant's say little.

        Integrators have no speed, so the only poles may be those of a weight, far below the crossover.
        """
        problem, best = self.problem, leader.best
        self._sharp_leads = leader.first_rate < 10 ** self.tuning.sharp_rate[1]
        if (
            best
            and best.standing < Standing.UNSTABLE
            and any(not plant.rates.all() for plant in problem.plants)
        ):
            gain = np.linalg.norm(problem.effective.gain(best.x) / leader.scale)
            if self._learnt is not None or gain > self.tuning.high_gain:
                self._learnt = self._working_rates(best.x)

    def fresh(self, open_loop: bool = False) -> Run:
        """A random controller; with `open_loop`, the first static one for stable plants is zero."""
        if (suggested := next(self._suggested, None)) is not None:
            return self.given(self.problem.parametrization.match(suggested))
        rng, tuning, order, recipe = self.rng, self.tuning, self.problem.order, next(self._recipes)
        if recipe is tuning.recipes[0] and all(plant.is_stable for plant in self.problem.plants):
            # Little feedback keeps a stable plant stable.
            recipe = recipe._replace(size=-math.inf if open_loop and not order else 0.0)
        learnt = self._learnt is not None and rng.random() < tuning.learnt_share
        scaling = self._scaling(recipe.equilibrate, self._learnt if learnt else None)
        scale = scaling.entries(order)
        smaller = tuning.smaller_for_poles * self.problem.objective.smoothable
        size = 10 ** (recipe.size - rng.uniform(0, tuning.size_spread) - smaller)
        guess = size * scale * rng.normal(size=scale.shape)
        if order:
            m, p = len(scaling.controls), len(scaling.measurements)
            guess[m:, :p] /= math.sqrt(size)
            guess[:m, p:] /= math.sqrt(size)
            guess[m:, p:] = self._dynamics(order, scaling.omega)
        omega = scaling.omega / float(self.problem.request.dt or 1)
        x = self.problem.parametrization.draw(guess, scale, omega, rng)
        scale = self.problem.parametrization.aligned(scale)
        first_rate = self._sharp_rate() or recipe.first_rate
        return Run(order, x, scale, first_rate=first_rate, thorough=recipe.thorough)

    def given(self, x: Array) -> Run:
        """The user's start, or one from theory."""
        problem, gain = self.problem, self.problem.effective.gain(x)
        scale = problem.parametrization.aligned(self._scaling().entries(problem.order))
        if np.linalg.norm(gain / scale) > self.tuning.misjudged_gain:
            # The loop may work far from the plant's own speeds, of which integrators have none.
            scaling = self._scaling(rates=self._working_rates(x)[:1])
            other = align(scaling.entries(problem.order), gain, problem.order)
            scale = min(scale, other, key=lambda each: float(np.linalg.norm(gain / each)))
        return Run(problem.order, x, scale, first_rate=self.tuning.given_rate)

    def lifted(self, parent: System) -> Run:
        """The parent with new stable states, weakly coupled."""
        rng, order = self.rng, self.problem.order
        scaling = self._scaling(rates=self._loop_rates(parent))
        scale, extra = scaling.entries(order), order - len(parent.A)
        gain = self._factor(self.tuning.coupling) * scale * rng.normal(size=scale.shape)
        rows, columns = len(scale) - extra, scale.shape[1] - extra
        gain[:rows, :columns] = parent.as_gain()
        gain[len(scaling.controls) : rows, columns:] = gain[rows:, len(scaling.measurements) : columns] = 0.0
        gain[rows:, columns:] = self._dynamics(extra, scaling.omega)
        return self._from_gain(gain, scale)

    def perturbed(self, elite: list[Run]) -> Run:
        """A point some way from one of the best runs: towards or away from another, or at random."""
        rng, tuning, parametrization = self.rng, self.tuning, self.problem.effective
        points = [run.best.x for run in elite if run.best]
        chosen = min(rng.geometric(tuning.best_optimum), len(elite)) - 1
        x, scale = points.pop(chosen), elite[chosen].scale
        sizes = abs(parametrization.gain(x)) + tuning.least_perturbed * scale
        steps = parametrization.steps(x, sizes) * rng.normal(size=len(x))
        # Controllers with states cannot be mixed: their realisations differ.
        if points and not self.problem.order and rng.random() < tuning.extrapolated_share:
            distance = rng.choice([-1, 1]) * self._factor(tuning.extrapolation)
            x = x + distance * (points[rng.integers(len(points))] - x) + tuning.off_the_line * steps
        elif isinstance(parametrization, Free) and rng.random() < tuning.mixed_share:
            size = self._factor(tuning.perturbation)
            left, right = (np.eye(n) + size / n**0.5 * rng.normal(size=(n, n)) for n in scale.shape)
            x = (left @ (parametrization.gain(x) / scale) @ right * scale).ravel()
        else:
            x = x + self._factor(tuning.perturbation) * steps
        return Run(
            self.problem.order,
            x,
            scale,
            independent=False,
            first_rate=self._sharp_rate() or self._factor(tuning.perturbed_rate),
        )

    def _from_gain(self, gain: Array, scale: Array) -> Run:
        problem = self.problem
        controller = System.from_gain(gain, problem.order, problem.request.dt)
        try:
            x = problem.parametrization.match(controller)
        except ValueError:
            x = problem.parametrization.draw(gain, scale, 1.0, self.rng)
        return Run(problem.order, x, problem.parametrization.aligned(scale))

    def _sharp_rate(self) -> float | None:
        sharp = (
            self.problem.objective.rugged and self.rng.random() < self.tuning.sharp_share[self._sharp_leads]
        )
        return self._factor(self.tuning.sharp_rate) if sharp else None

    def _factor(self, decades: Decades) -> float:
        return 10 ** self.rng.uniform(*decades)

    def _plant(self) -> PlantKind:
        return self.problem.plants[self.rng.integers(len(self.problem.plants))]

    def _loop_rates(self, controller: System) -> Array:
        plant = self._plant()
        try:
            poles = plant.feedback(len(controller.A)).exact(controller.as_gain()).poles
        except np.linalg.LinAlgError:
            return plant.rates
        return continuous_rates(poles, plant.sampled)

    def _working_rates(self, x: Array) -> Array:
        """Real rates at the speeds of the faster half of the loop's poles, slowest first."""
        speeds = np.sort(abs(self._loop_rates(self.problem.controller(x))))
        return -speeds[len(speeds) // 2 :]

    def _scaling(self, equilibrate: Equilibrate = Equilibrate.LOOP, rates: Array | None = None) -> Scaling:
        """The scaling near an unstable pole, or at a frequency drawn from the poles' speeds."""
        rng, tuning, plant = self.rng, self.tuning, self._plant()
        rates = plant.rates if rates is None else rates
        rates = rates[abs(rates) > INTEGRATOR * plant.speeds[0]]
        unstable = rates[rates.real > -MARGINAL * abs(rates)]
        if len(unstable) and rng.random() < tuning.at_unstable_pole:
            pole = complex(unstable[rng.integers(len(unstable))])
            s = pole + abs(pole) * self._factor(tuning.pole_offset)
            return scaling_at(plant, s, equilibrate, self._users_states)
        speeds = rates if len(rates) else plant.speeds
        speed = float(abs(speeds[rng.integers(len(speeds))])) * self._factor(tuning.frequency_spread)
        s = cmath.rect(
            min(speed, tuning.fastest_sampled) if plant.sampled else speed, rng.uniform(*tuning.ray_angles)
        )
        cut = tuning.frequency_cut
        upper = plant.loop_gains(s) if abs(s) > cut * plant.speeds[0] else np.zeros(0)
        while (
            abs(s) > cut * plant.speeds[0]
            and not (upper * cut**tuning.steepest_roll_off > (lower := plant.loop_gains(s / cut))).any()
        ):
            s, upper = s / cut, lower
        return scaling_at(plant, s, equilibrate, self._users_states)

    def _dynamics(self, order: int, omega: float) -> Array:
        """A stable state matrix of real poles and resonances, the first near `omega`."""
        rng, tuning, sampled = self.rng, self.tuning, self.problem.sampled
        blocks: list[Array] = []
        while remaining := order - sum(map(len, blocks)):
            speed = omega * 10 ** (rng.uniform(*tuning.frequency_spread) * bool(blocks))
            resonant = remaining > 1 and rng.random() < tuning.resonant_share
            s = cmath.rect(speed, math.acos(-self._factor(tuning.damping))) if resonant else -speed + 0j
            z = cmath.exp(s) if sampled else s
            blocks.append(np.array([[z.real, z.imag], [-z.imag, z.real]] if resonant else [[z.real]]))
        return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def padded(problem: DesignProblem, controller: System, speed: float | None = None) -> System:
    """The controller with uncoupled states up to the problem's order, which change no goal or constraint.

    They have the `speed` of the fastest closed-loop pole, so they are never the worst of those. If a goal
    counts the controller's own poles, the best of the speeds that it suggests is taken.
    """
    extra = problem.order - len(controller.A)
    if not extra:
        return controller
    speeds = [speed] if speed else []
    for plant in [] if speed else problem.plants:
        poles = plant.feedback(len(controller.A)).exact(controller.as_gain()).poles
        rates = np.log(poles + 1e-300 + 0j) if plant.sampled else poles
        speeds.append(abs(rates).max(initial=0.0) or plant.speed)

    def at(speed: float) -> System:
        gain = block_diag(
            controller.as_gain(), (math.exp(-speed) if problem.sampled else -speed) * np.eye(extra)
        )
        return System.from_gain(gain, problem.order, controller.dt)

    def rank(speed: float) -> tuple[float, float]:
        pieces = problem.objective.evaluate(problem.parametrization.match(at(speed)))
        return (0.0 if is_feasible(pieces) else pieces.violation, pieces.value) if pieces else (math.inf, 0.0)

    others = [
        speed * (problem.request.dt or 1) for term in problem.terms for speed in term.goal._idle_speeds()
    ]
    return at(min(max(speeds), *others, key=rank) if others else max(speeds))
