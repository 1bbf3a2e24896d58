"""One block's control law, rounded, as C statements: a PID by its gains, any other by its matrices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from hifoopy._measures.abscissa import is_stable
from hifoopy._result.export.realisation import balanced, delta_form, modal, relative_error, rounded
from hifoopy._structures.pid_formula import GAINS, pid_system
from hifoopy._system import System
from hifoopy._typing import Array

# Parameters describe a block if they give its response this well; `evaluate` fits them no better.
SAME_RESPONSE = 1e-6
# The modal form serves if its error is at most this. Else the controller's own states may do better.
MODAL_ERROR: dict[Any, float] = {np.float32: 1e-5, np.float64: 1e-11}


class Law(ABC):
    """In its statements `in` and `u` are the signals, and `x` and `carry` the states. An @ stands for the
    block's prefix, and a $ for the file's. `u` is the output before any limits.
    """

    CONSTANTS: ClassVar = (*GAINS, "tf", "b", "c", "low", "high")  # all the names that `constants` may have

    title: str
    delta: System  # what the rounded coefficients realise
    states: int
    takes_limits: bool

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.constants: dict[str, Array] = {}

    def limit(self, low: Array, high: Array) -> None:
        largest = float(np.finfo(self.kind).max)  # C99 has no infinity without math.h
        for name, end in (("low", low), ("high", high)):
            self.constants[name] = rounded(np.clip(end, -largest, largest), self.kind)

    def literal(self, value: Any) -> str:
        """A number, or the initialiser of an array."""
        if np.ndim(value):
            return "{" + ", ".join(map(self.literal, value)) + "}"
        return str(self.kind(value)) + "f" * (self.kind is np.float32)

    @abstractmethod
    def outputs(self) -> Iterator[str]:
        """The statements that find `u`."""

    @abstractmethod
    def updates(self) -> Iterator[str]:
        """Those that advance the states."""


class StateSpaceLaw(Law):
    def __init__(self, block: System, kind: type, angles: Array) -> None:
        super().__init__(kind)
        exact, self.states = delta_form(block), len(block.A)
        forms = [
            System.from_gain(rounded(form(exact).as_gain(), kind), self.states, block.dt)
            for form in (modal, balanced)
        ]
        errors = [relative_error(exact, form, angles) for form in forms]
        self.delta = forms[0 if errors[0] <= max(MODAL_ERROR[kind], errors[1]) else 1]
        # Only a stable controller forgets a spell at its limits.
        self.takes_limits = is_stable(block.A, True) and bool(np.linalg.slogdet(self.delta.A).sign)
        self.title = f"Order {self.states}, in delta form: each step adds dx to the state x."

    def outputs(self) -> Iterator[str]:
        yield "(void)in;"
        for i, (C, D) in enumerate(zip(self.delta.C, self.delta.D, strict=True)):
            yield f"u[{i}] = {self._sum(C, D)};"

    def updates(self) -> Iterator[str]:
        if self.states:
            yield f"$_real dx[{self.states}];"
            for i, (A, B) in enumerate(zip(self.delta.A, self.delta.B, strict=True)):
                yield f"dx[{i}] = {self._sum(A, B)};"
            yield f"for (int i = 0; i < {self.states}; ++i) $_add(&x[i], &carry[i], dx[i]);"

    def _sum(self, by_state: Array, by_input: Array) -> str:
        rows = {"x": by_state, "in": by_input}
        terms = (
            f"{self.literal(row[j])} * {name}[{j}]" for name, row in rows.items() for j in row.nonzero()[0]
        )
        return "\n    + ".join(terms).replace("+ -", "- ") or "0"


class PidLaw(Law):
    """An integral for each control, and then a derivative's filter for each error, as in `PidForm`."""

    takes_limits = True

    def __init__(self, parameters: Mapping[str, Any], kind: type, dt: float) -> None:
        super().__init__(kind)
        for name, value in parameters.items():
            shaped = (
                np.atleast_2d(value) if name in GAINS else value if name == "tf" else np.atleast_1d(value)
            )
            self.constants[name] = rounded(shaped, kind)
        delta = delta_form(pid_system(self.constants, float(rounded(np.array(dt), kind))))
        self.delta = delta._replace(A=rounded(delta.A, kind), dt=dt)
        self._controls, self._errors = self.constants["kp"].shape
        self._integrals = self._controls * ("ki" in parameters)
        self.states = self._integrals + self._errors * ("kd" in parameters)
        errors = ("(b r - y)", "(r - y)", "(c r - y)") if "b" in parameters else ("in",) * 3
        terms = zip(GAINS, ("kp", "ki/s", "kd s/(tf s + 1)"), errors, strict=True)
        formula = " + ".join(f"{term} {error}" for name, term, error in terms if name in parameters)
        inputs = "in = (r, y), and " * ("b" in parameters)
        self.title = f"PID: {inputs}out = {formula},\n   with s = (2/period) (z - 1)/(z + 1)."

    @classmethod
    def matching(
        cls, parameters: Mapping[str, Any], block: System, kind: type, angles: Array
    ) -> "PidLaw | None":
        """None unless the parameters give this block as a PID: a user's structure may use the names."""
        if parameters.keys() <= {*GAINS, "tf", "b", "c"}:
            with suppress(LookupError, ValueError):
                pid = pid_system(parameters, block.dt)
                same = pid.D.shape == block.D.shape and ("tf" in parameters) == ("kd" in parameters)
                if same and relative_error(delta_form(block), delta_form(pid), angles) <= SAME_RESPONSE:
                    return cls(parameters, kind, block.dt)
        return None

    def outputs(self) -> Iterator[str]:
        m, p, integral, derivative = self._controls, self._errors, self._integrals, "kd" in self.constants
        if integral:
            yield f"$_real change[{m}]; /* of each integral, over one period */"
        if derivative:
            yield f"$_real slope[{p}]; /* of each filtered error */"
            yield f"for (int j = 0; j < {p}; ++j)"
            yield f"    slope[j] = ({self._error('c')} - x[{integral} + j]) / (@_tf + $_PERIOD / 2);"
        yield f"for (int i = 0; i < {m}; ++i) {{"
        yield "    u[i] = change[i] = 0;" if integral else "    u[i] = 0;"
        yield f"    for (int j = 0; j < {p}; ++j) {{"
        yield f"        u[i] += @_kp[i][j] * {self._error('b')}{' + @_kd[i][j] * slope[j]' * derivative};"
        if integral:
            yield f"        change[i] += @_ki[i][j] * $_PERIOD * {self._error('')};"
        yield "    }"
        if integral:
            yield "    u[i] += x[i] + change[i] / 2;"
        yield "}"

    def updates(self) -> Iterator[str]:
        if self._integrals:
            yield f"for (int i = 0; i < {self._controls}; ++i) {{"
            if "low" in self.constants:
                yield "    /* Anti-windup: no integral pushes its output further past a limit. */"
                yield "    if (change[i] > 0 ? u[i] > @_high[i] : u[i] < @_low[i]) continue;"
            yield "    $_add(&x[i], &carry[i], change[i]);\n}"
        if "kd" in self.constants:
            yield f"for (int j = 0; j < {self._errors}; ++j)"
            yield f"    $_add(&x[{self._integrals} + j], &carry[{self._integrals} + j], $_PERIOD * slope[j]);"

    def _error(self, weight: str) -> str:
        if "b" not in self.constants:
            return "in[j]"
        return f"({f'@_{weight}[j] * ' * (weight in self.constants)}in[j] - in[{self._errors} + j])"
