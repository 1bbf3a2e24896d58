"""What a design returns: the record, and the error that carries it."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hifoopy import _io
from hifoopy._goals.pictures import Picture
from hifoopy._io.warn import warn
from hifoopy._plants.diagram import DiagramPlant
from hifoopy._plants.kind import BlockPlace, Signals, indices_of
from hifoopy._plants.wiring import Wiring, place_blocks
from hifoopy._result.discretize import discretized
from hifoopy._result.export.export import export_c
from hifoopy._result.groups import panels
from hifoopy._result.lone_block import LoneBlock
from hifoopy._result.loops import LoopMargins, Loops
from hifoopy._result.notebook import summary_html, table_html
from hifoopy._result.reports import reports
from hifoopy._result.saved import SignalNames, read_design, save_design
from hifoopy._result.specification import Specification, loops_with_matrices
from hifoopy._result.summary import Summary, format_table, order_rows, summary_of
from hifoopy._result.uncertainty import Uncertainty, sampled_cases
from hifoopy._search.runs import Standing
from hifoopy._search.status import Status
from hifoopy._system import Samples, System
from hifoopy._verify.outcome import Outcome
from hifoopy._verify.verification import Verified
from hifoopy.solvers import Certificate

if TYPE_CHECKING:
    from control import StateSpace
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design:
    """A controller and what it achieves. It prints as a short summary.

    Attributes
    ----------
    value : float
        The objective, recomputed from the controller by the exact method.
    best_value : float
        The best value found, from which `slack` may have backed away. Otherwise the same as `value`.
    stable : bool
        Whether every closed loop is stable.
    success : bool
        Whether the controller is usable: stable, and within the constraints.
    status : Status
        Why the search ended.
    message : str
        The same in words, with what to try next.
    certificate : hifoopy.solvers.Certificate
        The norm of the smallest convex combination of gradients found, and within what radius.
    lower_bound : float or None
        What no controller of any order can beat; for the distance to instability, its upper limit.
    parameters : dict
        The structure's values by name, such as ``kp``. For a diagram, those of each block under its name;
        a lone block's can also be looked up directly.
    history : tuple of (float, float)
        Seconds since the start, and the best value by then.
    evaluations : int
    elapsed : float
        Seconds.
    objective : str
        What `value` measures.
    goals, constraints : tuple of Outcome
        Each goal and constraint, on each plant.
    failed_starts : int
        Starts lost to a numerical failure or to the death of a worker.
    details : dict
        What a plant that is not a state-space model adds, under "closed loop" or the name of a goal.
    uncertainty : Uncertainty or None
        For an uncertain plant: the `scenarios` used, the number of `points` tried, the `nominal_value` and,
        from `evaluate`, the robust stability `margin`. The value, the goals and the constraints are then the
        worst that were found; `closed_loop`, `transfer` and `margins` are those of the nominal plant.
        With uncertain dynamics and no ranges it has only the `margin`, and has that after a design too.
    """

    value: float
    best_value: float
    stable: bool
    success: bool
    status: Status
    message: str
    certificate: Certificate
    lower_bound: float | None
    parameters: dict[str, Any]
    history: tuple[tuple[float, float], ...]
    evaluations: int
    elapsed: float
    objective: str
    goals: tuple[Outcome, ...]
    constraints: tuple[Outcome, ...]
    failed_starts: int
    uncertainty: Uncertainty | None = None
    _controller: System
    _loops: tuple[System | Samples, ...]
    _controller_names: SignalNames
    _loop_names: tuple[SignalNames, ...]
    _pictures: tuple[Picture | None, ...]  # of the goals, then of the constraints
    _plant_list: bool
    details: dict[str, Any] = field(default_factory=dict)
    _rows: tuple[tuple[str, str], ...] = ()  # what the plants' kinds add to the summary
    _wirings: tuple[Wiring, ...] = ()  # one for each plant, if they are diagrams
    _block_orders: dict[str, int] = field(default_factory=dict)
    _specification: Specification | None = None  # format version 1 has none

    def __post_init__(self) -> None:
        if len(self._block_orders) == 1:
            object.__setattr__(self, "parameters", LoneBlock(self.parameters))

    @classmethod
    def _of(cls, verified: Verified, lower_bound: float | None, **search: Any) -> "Design":
        """The design of a verified controller. `search` has the fields that tell how it was found."""
        problem, goals = verified.problem, verified.goals
        plant, alike = (
            problem.plants[0],
            all((goal.name, goal.weight) == (goals[0].name, 1) for goal in goals),
        )
        parameters, blocks = problem.parametrization.parameters(verified.x), plant.blocks(problem.order)
        if blocks and problem.request.structure is None:
            parameters = dict.fromkeys(blocks, parameters)  # a lone block is searched as a plain controller
        sentences, rows, details, margin = reports(verified)
        search["message"] += sentences
        return cls(
            details=details,
            _rows=rows,
            uncertainty=Uncertainty({}, (), 0, margin=margin) if margin else None,
            value=problem.shown(verified.cost),
            stable=verified.stable,
            success=verified.stable and verified.rank[0] is Standing.FEASIBLE,
            # Where the bound is attained, rounding may put it on the wrong side.
            lower_bound=None if lower_bound is None else problem.shown(min(lower_bound, verified.cost)),
            parameters=parameters,
            objective=goals[0].name if alike else "worst weighted goal",
            goals=goals,
            constraints=verified.constraints,
            _controller=verified.controller,
            _loops=verified.closed_loops(),
            _controller_names=(plant.output_names[-plant.nmeas :], plant.input_names[-plant.ncon :]),
            _loop_names=tuple(each.signal_names(each.channel()) for each in problem.plants),
            _pictures=verified.pictures(),
            _plant_list=plant.index is not None,
            _wirings=tuple(each.wiring for each in problem.plants if blocks),
            _block_orders={name: place.order for name, place in blocks.items()},
            _specification=Specification.of(problem.request),
            **search,
        )

    @classmethod
    def _evaluated(cls, verified: Verified, message: str, started: float) -> "Design":
        """The design of a controller that was only measured. `started` is a monotonic time."""
        return cls._of(
            verified,
            None,
            best_value=verified.problem.shown(verified.cost),
            status=Status.EVALUATED,
            message=message,
            certificate=Certificate(math.inf, 0.0),
            history=(),
            evaluations=0,
            elapsed=time.monotonic() - started,
            failed_starts=0,
        )

    @property
    def order(self) -> int:
        """The number of controller states."""
        return len(self._controller.A)

    @property
    def worst_case(self) -> dict[str, float] | None:
        """For an uncertain plant, the parameters of the worst value found, or of the worst instability."""
        return self.uncertainty.worst_case if self.uncertainty and self.uncertainty._cases else None

    # Built on demand, because importing python-control takes longer than a small design.
    @cached_property
    def controller(self) -> "StateSpace":
        """The controller, for u = +K y, with the plant's `dt` and signal names; `blocks` side by side."""
        return _io.to_statespace(self._controller, *self._controller_names)

    @cached_property
    def closed_loop(self) -> "StateSpace | list[StateSpace]":
        """The closed loop, or a list of them if a list of plants was given.

        A diagram's leads from its external inputs to its other signals. A loop without state-space
        matrices is a ``control.FrequencyResponseData``.
        """
        pairs = zip(loops_with_matrices(self), self._loop_names, strict=True)
        loops = [_io.to_statespace(loop, *names) for loop, names in pairs]
        return loops if self._plant_list else loops[0]

    @cached_property
    def blocks(self) -> "dict[str, StateSpace]":
        """A diagram's tuned blocks by name, with the names of their signals. Empty for another plant."""
        blocks = {}
        for name, system in self._blocks.items():
            wiring = next(each for each in self._wirings if name in each.tunable)
            signals = ([wiring.signals[i] for i in side] for side in wiring.tunable[name])
            blocks[name] = _io.to_statespace(system, *signals)
            blocks[name].name = name.replace(".", "_")
        return blocks

    def transfer(
        self, inputs: Signals, outputs: Signals, open: Signals = ()
    ) -> "StateSpace | list[StateSpace]":
        """The closed loop between any signals of a diagram, or between chosen channels of another plant.

        Parameters
        ----------
        inputs, outputs : str or list of str
            A disturbance is added to each input, and each output is read after that addition.
        open : str or list of str, optional
            Signals to cut. A cut signal is read before the cut, and disturbed after it. States that are then
            on no path from `inputs` to `outputs` are left out.

        Returns
        -------
        control.StateSpace
            Or a list of them, if a list of plants was given.

        Examples
        --------
        >>> from hifoopy import evaluate, feedback_loop
        >>> design = evaluate(feedback_loop((-1, 1, 1), 0), 3)
        >>> float(design.transfer("r", "y").dcgain()), float(design.transfer("r", "y", open="y").dcgain())
        (0.75, 3.0)
        """
        pattern, systems = self._controller.as_gain() != 0, []
        for index, wiring in enumerate(self._wirings):
            plant = DiagramPlant(wiring, self._places, pattern, index if self._plant_list else None)
            closed = plant.transfer(inputs, outputs, open, self._controller)
            systems.append(_io.to_statespace(closed.record(), *plant.signal_names(closed.feedback.channel)))
        if not self._wirings:
            if open:
                raise ValueError(f"open={open!r} cuts named signals, and this design is not for a diagram")
            for loop, names in zip(loops_with_matrices(self), self._loop_names, strict=True):
                whole = _io.to_statespace(loop, *names)
                columns = indices_of(inputs, tuple(whole.input_labels), "inputs", "disturbances")
                rows = indices_of(outputs, tuple(whole.output_labels), "outputs", "performance outputs")
                systems.append(whole[rows, columns])
        return systems if self._plant_list else systems[0]

    def _systems(self) -> tuple[System, ...]:
        systems = tuple(loop for loop in loops_with_matrices(self) if isinstance(loop, System))
        if len(systems) < len(self._loops):
            raise ValueError(
                "this design's closed loop has no state-space matrices; measure it by "
                "evaluate(plant, design, objective=...)"
            )
        return systems

    @property
    def _places(self) -> dict[str, BlockPlace]:
        return place_blocks(self._wirings, self._block_orders)

    @property
    def _blocks(self) -> dict[str, System]:
        return {name: place.of(self._controller) for name, place in self._places.items()}

    @cached_property
    def margins(self) -> tuple[LoopMargins, ...]:
        """The gain, phase, delay and disk margins at each point of a loop, on each plant.

        The points are the outputs of a diagram's tunable blocks and those that its goals name, or another
        plant's controls, which are called u.

        Examples
        --------
        >>> from hifoopy import evaluate, feedback_loop
        >>> (margins,) = evaluate(feedback_loop((1, 1, 1), 0), 2).margins  # L = 2/(s − 1)
        >>> margins.at, round(margins.phase_deg), [round(change, 2) for change in margins.gain_db]
        (('u',), 60, [-6.02, inf])
        """
        return Loops(self).margins()

    def plot(self) -> "Figure":
        """Draw the poles, the goals' weighted frequency responses, and the convergence of the search."""
        from hifoopy._plots import plot_design

        loops = ((self.uncertainty and self.uncertainty._cases) or self)._loops
        return plot_design(list(loops), panels(self), self.history, self.objective)

    def plot_goals(self) -> "Figure":
        """Draw each goal and constraint against its bound, in a panel that holds all the plants.

        Examples
        --------
        >>> from hifoopy import Margins, evaluate, feedback_loop
        >>> design = evaluate(feedback_loop((1, 1, 1), 0), 4, objective=Margins("u", 6, 45))
        >>> len(design.plot_goals().axes)
        1
        """
        from hifoopy._plots import plot_goals

        return plot_goals(panels(self))

    def discretize(self, dt: float, method: str = "tustin", *, prewarp: float | None = None) -> "Design":
        """Sample the controller, and measure it again with the plant behind a zero-order hold.

        If `dt` is too slow, a warning and the new design's message say why, and name a period that is not.

        Parameters
        ----------
        dt : float
            The period.
        method : {"tustin", "zoh"}
            How the controller is sampled. Named parameters, as of a PID, carry over by plain Tustin alone.
        prewarp : float, optional
            A frequency at which Tustin's rule keeps the response exactly, such as a notch's.

        Returns
        -------
        Design
            With this design's goals and constraints, in sampled time: an abscissa becomes a radius. An
            uncertain plant is measured at the points that this design kept, with no new search.

        Examples
        --------
        >>> from hifoopy import evaluate, feedback_loop
        >>> sampled = evaluate(feedback_loop((0, 1, 1), 0), 2).discretize(0.05)  # the gain 2 round 1/s
        >>> sampled.stable, round(sampled.value, 6)
        (True, 0.9)
        """
        started = time.monotonic()

        def sampled(design: Design, alarm: Callable[[str], Any] = warn) -> Design:
            verified, parameters, message = discretized(design, dt, method, prewarp, alarm)
            return replace(self._evaluated(verified, message, started), parameters=parameters)

        return sampled_cases(self, sampled) if self.uncertainty and self.uncertainty._cases else sampled(self)

    def export_c(
        self,
        path: str | os.PathLike[str],
        *,
        precision: str = "double",
        limits: Any = None,
        name: str | None = None,
    ) -> None:
        """Write the sampled controller as one C99 file that needs no library.

        It warns if rounding changes the response by over 0.1%, and raises ValueError if that destabilises.

        Parameters
        ----------
        path : str or path
        precision : {"double", "float"}
        limits : (low, high), or a mapping of them by block, optional
            Of the outputs; each end is a number, None, or a list with one for each output. A PID gets
            anti-windup, a stable controller is clipped, and any other is refused.
        name : str, optional
            The start of every identifier, as in ``name_step``. By default it is made from the file's name.

        Examples
        --------
        >>> import hifoopy as hf, tempfile
        >>> design = hf.evaluate(hf.feedback_loop((-1, 1, 1), hf.PID("P")), 2).discretize(0.01)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     design.export_c(f"{folder}/heater.c", precision="float", limits=(0, 1))
        """
        export_c(self, path, precision, limits, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, which `load_design` restores exactly.

        Parameters
        ----------
        path : str or path
            Replaced atomically if it exists. A name ending in ``.mat`` gets the controller alone,
            as ``a``, ``b``, ``c``, ``d`` and ``Ts``, for MATLAB and Octave; one in ``.c``, `export_c`.
        """
        is_c = isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".c"
        return self.export_c(path) if is_c else save_design(self, path)

    def __getstate__(self) -> dict[str, Any]:
        # python-control's cached systems hold local functions, which pickle refuses.
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _summary(self) -> Summary:
        return summary_of(self)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return summary_html(self._summary)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` or a checkpoint wrote.

    The file holds data only: reading it never runs code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Design
        Equal to the saved one in every number.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved design, or comes from a newer hifoopy.
    OSError
        If it cannot be read.
    """
    return read_design(path, Design)


class Designs(list[Design]):
    """One `Design` for each order. It prints as a table."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the value against the order, with the limit at any order, on `ax` or on new axes."""
        from hifoopy._plots import plot_orders

        if not self:
            raise ValueError("there are no designs to plot")
        orders = [design.order for design in self]
        values = [design.value if design.success else np.nan for design in self]
        bound = next((design.lower_bound for design in self if design.lower_bound is not None), None)
        return plot_orders(orders, values, bound, self[0].objective, ax=ax)

    def __repr__(self) -> str:
        return format_table(order_rows(self))

    def _repr_html_(self) -> str:
        return table_html(order_rows(self))


class DesignError(RuntimeError):
    """No stable or feasible controller was found. The message names the cause.

    Attributes
    ----------
    design : Design
        The best attempt.
    """

    def __init__(self, message: str, design: Design) -> None:
        super().__init__(message)
        self.design = design

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.design), self.__dict__
