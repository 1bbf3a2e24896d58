"""A transfer function as people type it, such as 2(s+3)/s(5s+1)^2. It is parsed, and never run as code."""

import os
import re
from collections import Counter
from typing import Any, NamedTuple, NoReturn

import numpy as np

from hifoopy._checks import number
from hifoopy._io import as_process, load_plant
from hifoopy._io.transfer import realize_zpk
from hifoopy._io.warn import warn
from hifoopy._plants.delay.model import model_of
from hifoopy._plants.delay.terms import as_delays, delayed
from hifoopy._plants.plant import Plant
from hifoopy._plants.sampling import held
from hifoopy._typing import Array

# No process is typed with more, and sums of higher degree would lose their roots to rounding.
MAX_DEGREE, MAX_BRACKETS = 200, 50

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[^\W\d]+|\S", re.ASCII)
_SPELLINGS = {"**": "^", "−": "-", "·": "*", "×": "*", "²": "^2 ", "³": "^3 ", "[": "(", "]": ")"}

Factors = Counter[tuple[float, ...]]  # monic polynomials, and their powers


class _Ratio(NamedTuple):
    """It keeps its factors, because expanding them would scatter repeated roots."""

    gain: float
    above: Factors
    below: Factors
    delay: float = 0.0

    def times(self, other: "_Ratio") -> "_Ratio":
        return _Ratio(
            self.gain * other.gain,
            self.above + other.above,
            self.below + other.below,
            self.delay + other.delay,
        )

    def power(self, n: int) -> "_Ratio":
        above, below = (Counter({f: k * abs(n) for f, k in side.items() if n}) for side in self[1:3])
        return _Ratio(self.gain**n, *((above, below) if n > 0 else (below, above)), self.delay * n)

    def plus(self, other: "_Ratio") -> "_Ratio":
        if self.delay != other.delay:
            raise ValueError("a delay must be a factor of the whole")
        below = self.below | other.below
        total = np.zeros(1)
        for term in (self, other):
            product = np.array([term.gain])
            for factor in (term.above + (below - term.below)).elements():
                product = np.convolve(product, factor)
            total = np.trim_zeros(np.polyadd(total, product), "f")
        above = Counter([tuple(total / total[0])] if len(total) > 1 else [])
        return _Ratio(float(total[0]) if len(total) else 0.0, above, below, self.delay)


def is_expression(source: str) -> bool:
    """Whether this is meant as a transfer function, and not as the name of a file, even a missing one."""
    is_name = re.search(r"[a-df-rt-y]", source, re.IGNORECASE) and not re.search(r"[()^*+]", source)
    return not (is_name or os.path.exists(os.path.expanduser(source)))


def read_expression(text: str, dt: float | None, delay: float = 0.0) -> Any:
    """The process that `text` states: in s or z. With the period `dt`, one in s is put behind a hold."""
    sampled = bool(dt) and "z" in text.lower()
    try:
        with np.errstate(all="raise", under="ignore"):
            gain, above, below, own = _Reader(text, "z" if sampled else "s").whole()
        if _degree(above) > _degree(below):
            raise ValueError("it has more zeros than poles; a process must be proper")
        if own < 0:
            raise ValueError("it has an advance, which needs the future; a delay is exp(-Ls)")
        matrices = realize_zpk([[_roots(above)]], [[_roots(below)]], [[gain]], sampled)
    except ZeroDivisionError:
        reason = "it divides by zero"
    except ArithmeticError:
        reason = "a number in it is too large"
    except ValueError as error:
        reason = str(error)
    else:
        plant = load_plant(matrices, dt=dt if sampled else None)
        assert isinstance(plant, Plant)
        process = delayed(as_process(plant), own + float(as_delays(delay, "--delay")))
        model = model_of(process)
        try:
            if not dt or sampled:
                return model
            period = number(dt, "dt", above=0)
            if isinstance(model, Plant):
                return held(plant, period)
            if note := model._kind(None, 0).sampling_note(period):
                warn(note)
            return model._held(period)
        except OverflowError as error:
            raise ValueError(f"--dt is too long for {text!r:.80}: {error}") from None
    raise ValueError(f"cannot read the transfer function {text!r:.80}: {reason}")


class _Reader:
    """Recursive descent. A product without a sign binds tighter than /, so 1/s(s+1) is 1/(s(s+1))."""

    def __init__(self, text: str, variable: str) -> None:
        for spelling, usual in _SPELLINGS.items():
            text = text.replace(spelling, usual)
        self.tokens, self.variable, self.depth = ["", *reversed(_TOKEN.findall(text.lower()))], variable, 0

    def whole(self) -> _Ratio:
        ratio = self._sum()
        if self.tokens[-1]:
            self._refuse("an operator")
        return ratio

    def _sum(self) -> _Ratio:
        ratio = self._product()
        while self.tokens[-1] in ("+", "-"):
            ratio = _checked(ratio.plus(self._product()))
        return ratio

    def _product(self) -> _Ratio:
        ratio = self._signed()
        while operator := self._take("*", "/"):
            ratio = _checked(ratio.times(self._signed().power(1 if operator == "*" else -1)))
        return ratio

    def _signed(self) -> _Ratio:
        ratio = _Ratio(self._sign(), Counter(), Counter()).times(self._power())
        while self.tokens[-1] in ("(", self.variable, "e", "exp"):
            ratio = _checked(ratio.times(self._power()))
        return ratio

    def _power(self) -> _Ratio:
        base = self._atom()
        if not self._take("^"):
            return base
        sign, exponent = self._sign(), self._atom()
        if exponent.above or exponent.below or exponent.delay or not exponent.gain.is_integer():
            raise ValueError("a power must be a whole number")
        return _checked(base.power(int(sign * exponent.gain)))

    def _atom(self) -> _Ratio:
        if self._take(self.variable):
            return _Ratio(1.0, Counter([(1.0, 0.0)]), Counter())
        if re.match(r"\.?[0-9]", self.tokens[-1]):
            return _checked(_Ratio(float(self.tokens.pop()), Counter(), Counter()))
        if self.variable == "s" and (name := self._take("e", "exp")):
            return self._delay(name)
        if not self._take("("):
            self._refuse(f"a number, {self.variable} or (")
        self.depth += 1
        if self.depth > MAX_BRACKETS:
            raise ValueError(f"its brackets are more than {MAX_BRACKETS} deep")
        ratio = self._sum()
        self.depth -= 1
        if not self._take(")"):
            self._refuse("an operator or )")
        return ratio

    def _delay(self, name: str) -> _Ratio:
        """After the name in exp(-2s) or e^(-2s)."""
        if (name == "e" and not self._take("^")) or self.tokens[-1] != "(":
            raise ValueError("write a delay as exp(-Ls) or e^(-Ls)")
        gain, above, below, inner = self._atom()
        if below or inner or above != Counter([(1.0, 0.0)]):
            raise ValueError("an exponent must be a number times s, as in exp(-2s)")
        return _Ratio(1.0, Counter(), Counter(), -gain)

    def _sign(self) -> float:
        sign = 1.0
        while token := self._take("+", "-"):
            sign = -sign if token == "-" else sign
        return sign

    def _take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def _refuse(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        if token in ("e", "exp"):
            raise ValueError("in z, a delay of k samples is z^-k")
        if token in ("s", "z") and token != self.variable:
            raise ValueError("z needs --dt PERIOD" if token == "z" else "it mixes s and z")
        raise ValueError(f"expected {wanted}, but found {repr(token) if token else 'the end'}")


def _checked(ratio: _Ratio) -> _Ratio:
    if not np.isfinite(ratio.gain):
        raise OverflowError
    if max(map(_degree, ratio[1:3])) > MAX_DEGREE:
        raise ValueError(f"its degree is above {MAX_DEGREE}")
    return ratio


def _degree(factors: Factors) -> int:
    return sum((len(factor) - 1) * power for factor, power in factors.items())


def _roots(factors: Factors) -> Array:
    return np.array([root for factor in factors.elements() for root in np.roots(factor)])
