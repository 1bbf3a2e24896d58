"""A delay as an operator, and the plant that delays make with a dense rest."""

import cmath
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hifoopy._bounds.fixed_modes import FixedMode, fixed_modes
from hifoopy._bounds.parrott import Generalised
from hifoopy._checks import integer, number
from hifoopy._limits import MAX_DELAYED_SIGNALS, MAX_DELAYED_STATES, MAX_SIGNALS
from hifoopy._measures.delays.pade import TRUSTED, Pade, pade
from hifoopy._plants.delay.approximation import Approximation, fine_model
from hifoopy._plants.delay.loop import LEAST_RADIUS, SEARCH_STATES, DelayLoop
from hifoopy._plants.delay.sampling import held_with_delays, is_exact
from hifoopy._plants.dense import MAX_ENTRY, with_exact_integrators
from hifoopy._plants.kind import Channel, ClosedLoop, Feedback, Need, PlantKind
from hifoopy._plants.operator import Operator
from hifoopy._plants.operator_plant import OperatorFeedback, OperatorPlant
from hifoopy._plants.plant import Plant
from hifoopy._plants.rest import Rest
from hifoopy._typing import Array

# A delay this much shorter than the fastest lag says nothing of the frequencies at which to start.
SHORT = 0.1


class DeadTime(Operator, saved_as="delay"):
    """v(t) = q(t − seconds), for so many signals. They share one delay, which changes for all at once."""

    _noun, _becomes_dense, _is_all_pass = "a delay", True, True

    def __init__(self, seconds: float, size: int = 1) -> None:
        self.seconds = number(seconds, "a delay", above=0)
        if not 1 / MAX_ENTRY <= self.seconds <= MAX_ENTRY:
            raise ValueError(f"a delay of {self.seconds:g} is out of range; use other units, or 0 for none")
        self.size = integer(size, "a delay's size", minimum=1, maximum=MAX_SIGNALS)

    def _to_plain(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "size": self.size}

    @property
    def _pattern(self) -> Array:
        return np.eye(self.size, dtype=bool)

    def _plant(self, rest: Rest) -> PlantKind:
        return DelayedPlant(rest)

    def _held(self, plant: Plant, operators: Sequence[Operator], period: float) -> Plant:
        return held_with_delays(plant, _ports(operators)[0], period)

    def _at(self, s: complex) -> Array:
        # Far to the right a delay hides the loop, and starts would get huge gains.
        return cmath.exp(-complex(min(s.real * self.seconds, 1.0), s.imag * self.seconds)) * np.eye(self.size)

    def _response(self, omega: Array) -> tuple[Array, Array]:
        delta = np.exp(-1j * self.seconds * omega)[:, None, None] * np.eye(self.size)
        return delta, -1j * self.seconds * delta


class DelayedPlant(OperatorPlant):
    """`delays` has an entry for each port, and `phases` the number of that port's operator."""

    serves = frozenset({Need.ABSCISSA, Need.PEAKS, Need.WEIGHTS, Need.STEP})

    def __init__(self, rest: Rest) -> None:
        super().__init__(rest)
        self.delays, self.phases = _ports(self.operators)
        self._approximations: dict[tuple[int, ...], Approximation] = {}
        self.check_size(0, "the plant")

    def loop(self, feedback: OperatorFeedback, inner: ClosedLoop, exact: bool) -> ClosedLoop:
        return DelayLoop(feedback, inner, exact)

    def feedback(self, order: int, channel: Channel | None = None, scaled: bool = True) -> Feedback:
        return DelayFeedback(self, order, channel or Channel(), scaled)

    def approximation(self, model: Pade) -> Approximation:
        if model.orders not in self._approximations:
            self._approximations[model.orders] = Approximation(self.rest, model)
        return self._approximations[model.orders]

    def check_size(self, order: int, subject: str) -> None:
        states, signals = self.rest.nstates + order, len(self.delays)
        if states > MAX_DELAYED_STATES or signals > MAX_DELAYED_SIGNALS:
            raise ValueError(
                f"with {subject} the loop has {states:,} states and {signals:,} delayed signals, and with "
                f"delays the limits are {MAX_DELAYED_STATES} and {MAX_DELAYED_SIGNALS}; reduce the model"
            )

    def refusal(self, subject: str, need: Need) -> str:
        advice = {
            Need.POLES: "A loop with a delay has ever faster and less damped poles, so bound only min_decay",
            Need.H2: "Use Hinf or StepTracking, or a rational model such as control.pade gives",
        }
        return f"{super().refusal(subject, need)}. {advice.get(need, 'Use SpectralAbscissa or Hinf')}"

    @cached_property
    def rates(self) -> Array:
        """The open loop's rightmost roots, and the rate of the longest delay."""
        loop: Any = self.feedback(0).exact(np.zeros(self.D22.T.shape))
        rates, h = self.rest.rates, self.delays.max()
        if len(loop.characteristic.ports):
            rates = loop.poles[np.argsort(-loop.poles.real)[: self.rest.nstates + 2]]
            rates = with_exact_integrators(rates, self.default_speed)
        return rates if 0 < abs(rates).max(initial=0.0) * h < SHORT else np.append(rates, -1 / h)

    @cached_property
    def fixed_modes(self) -> list[FixedMode]:
        """Those that neither the controller nor the delays move."""
        data, (v, q) = self.rest.data, self.rest.ports
        if not (self.rest.nstates and self.for_any_controller):
            return []
        return fixed_modes(data.A, np.hstack([data.B1[:, v], data.B]), np.vstack([data.C1[q], data.C]))

    @cached_property
    def undelayed(self) -> Approximation:
        return self.approximation(Pade(tuple(self.delays.tolist()), (0,) * len(self.delays)))

    def rational(self) -> PlantKind:
        return self.approximation(fine_model(self.delays))

    def sampling_note(self, period: float) -> str:
        if is_exact(self.rest.data, self.delays, period):
            return ""
        return (
            "In the sampled loop, Padé models stand for the delays; they are accurate to six digits up to "
            f"the frequency {fine_model(self.delays).trusted:.3g}."
        )

    def dead_time(self) -> tuple[PlantKind, float] | None:
        total, rational = float(self.delays.sum()), self.undelayed
        for s in np.array([0.6 + 0.8j, 0.3 + 2.1j]) / total:
            own, other = (plant.open_loop(s).P22 + plant.D22 for plant in (self, rational))
            if not np.allclose(own, other * np.exp(-s * total), rtol=1e-7, atol=0):
                return None
        return rational, total


class DelayFeedback(OperatorFeedback):
    plant: DelayedPlant

    def __init__(self, plant: DelayedPlant, order: int, channel: Channel, scaled: bool) -> None:
        super().__init__(plant, order, channel, scaled)
        self._arguments = order, channel, scaled
        self._rational: dict[tuple[int, ...], Feedback] = {}

    def rational(self, model: Pade) -> Feedback:
        """The same channel of the dense plant that has this model for its delays."""
        if model.orders not in self._rational:
            self._rational[model.orders] = self.plant.approximation(model).feedback(*self._arguments)
        return self._rational[model.orders]

    @cached_property
    def roughly(self) -> Feedback:
        """That with the search's least model."""
        delays = self.plant.delays
        return self.rational(
            pade(tuple(delays.tolist()), LEAST_RADIUS / delays.max(), TRUSTED, SEARCH_STATES)
        )

    def loop_response(self, gain: Array, rates: list[float], weights: list[float]) -> Array:
        return self.roughly.loop_response(gain, rates, weights)

    def direct_matrices(self) -> Generalised | None:
        return self.plant.undelayed.feedback(*self._arguments).matrices()


def _ports(operators: Sequence[Any]) -> tuple[Array, Array]:
    """The delay of each, and the number of its operator."""
    phases = np.repeat(np.arange(len(operators)), [each.size for each in operators])
    return np.array([each.seconds for each in operators])[phases], phases
