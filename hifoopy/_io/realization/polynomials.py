"""A ratio of polynomials, in companion form.

Fast sampling crowds the poles round z = 1, where powers of z cancel in nearly every digit. So sampled
polynomials are rewritten in powers of z − 1, the delta operator, in exact arithmetic.
"""

from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, companion, matrix_balance

from hifoopy._checks import as_array
from hifoopy._io.realization.entry import (
    EPS,
    MATERIAL,
    ULPS,
    Entry,
    boundary,
    frequencies,
    improper,
    power_of_two,
    rates,
)
from hifoopy._typing import Array

# Powers of z give way to powers of z − 1 for as long as their sum at z = 1 is below this share of its terms.
_CANCELLATION = Fraction(1, 100)
# Rounding may be blamed for an integrator's or an undamped pole's distance from the boundary only if it
# cannot hide a decay of this share of the next pole's speed, or of the undamped pole's own.
_HIDDEN_DECAY = 1e-3


class Ratio(Entry):
    """Coefficients in descending powers. In sampled time, poles within rounding of the circle lie on it."""

    def __init__(self, numerator: Any, denominator: Any, sampled: bool, where: str) -> None:
        self._given, self._sampled = _checked(numerator, denominator, where), sampled
        self._monic = num, den = as_array(self._given.T / self._given[1, 0], "the coefficients").T
        self.direct, self.key = num[0], den.tobytes()
        self.order = len(den) - 1

    @property
    def poles(self) -> Array:
        return np.concatenate([np.full(self._delays, -1.0), self._denominator[0].roots])

    @cached_property
    def zeros(self) -> Array:
        return self._numerator.with_roots_at_one().roots

    @property
    def error_bounds(self) -> Array:
        return np.concatenate([np.zeros(self._delays), self._denominator[0].error_bounds])

    @property
    def is_coarse(self) -> bool:
        den, undecided = self._denominator
        x = den.critical_points
        level = abs(den(x))
        noise, gain = self._numerator.noise(x) / level, abs(self._numerator(x)) / level
        return undecided or bool(noise.max() > MATERIAL * gain.max())

    def with_integrators(self, count: int) -> Entry:
        if self._sampled:  # they are exact already
            return self
        num, den = self._given
        return Ratio(num, np.r_[den[:-count], np.zeros(count)], sampled=False, where="")

    def response(self, x: Array) -> tuple[Array, Array]:
        num, den = self._numerator, self._denominator[0]
        delay, below = (1 + x) ** -self._delays, den(x)
        ratio = num(x) / below
        return ratio * delay, (num.noise(x) + abs(ratio) * den.noise(x)) * abs(delay / below)

    def realize(self, slowest: float) -> tuple[Array, Array, Array]:
        if not self._sampled:
            num, den = self._monic
            A, (scale, _) = matrix_balance(companion(den), permute=False, separate=True)
            return A, np.eye(1, self.order)[0] / scale, (num[1:] - num[0] * den[1:]) * scale
        # A chain of delays, tapped for the quotient, feeds the companion form.
        den, delays = self._denominator[0], self._delays
        taps, remainder = _divide(self._exact[0], den.exact)
        # Each slow state drives the next at the speed of a pole, which balances A − I.
        speeds = np.sort(abs(den.roots))[: den.ones][::-1]
        links = np.r_[np.ones(self.order - den.ones), power_of_two(np.where(speeds, speeds, slowest))]
        scale = 1 / np.cumprod(links)
        A = block_diag(np.zeros((delays, delays)), den.companion(shift=0))
        A[np.arange(1, self.order), np.arange(self.order - 1)] = 1
        c = np.r_[taps[1:], _in_delta(remainder, den.ones)].astype(float)
        return A * scale / scale[:, None], np.eye(1, self.order)[0] / scale, c * scale

    @cached_property
    def _delays(self) -> int:
        return self._sampled * (self.order - np.flatnonzero(self._given[1])[-1].item())

    @cached_property
    def _exact(self) -> Array:
        if not self._sampled:
            return self._monic
        return np.vectorize(Fraction, otypes=[object])(self._given) / Fraction(self._given[1, 0])

    @cached_property
    def _numerator(self) -> "_Polynomial":
        num, den = abs(self._monic)
        # SciPy and python-control sample a numerator as the difference of two polynomials that are as large
        # as the denominator. Its last digits are then those of the denominator, and the rest are zeros.
        subtracted = self._sampled and not np.fmod(num, np.spacing(den) / 4).any()
        return _Polynomial(self._exact[0], num + subtracted * den, self._sampled)

    @cached_property
    def _denominator(self) -> tuple["_Polynomial", bool]:
        """It, without the delays, and whether its coefficients are too coarse."""
        kept = slice(self.order + 1 - self._delays)
        given = _Polynomial(self._exact[1, kept], abs(self._monic[1, kept]), self._sampled)
        den = given.with_roots_at_one()
        x = den.critical_points
        if (den.noise(x) > MATERIAL * abs(den(x))).any():
            return given, True
        return den.with_undamped_roots(), den.may_hide_slow_root()


class _Polynomial:
    """`exact` has errors of up to EPS times `sizes`. Its lowest `ones` powers are those of z − 1."""

    def __init__(self, exact: Array, sizes: Array, sampled: bool) -> None:
        self.exact, self.sizes, self.sampled = exact[np.argmax(exact != 0) :], sizes, sampled
        self.ones, quotient = 0, self.exact
        while sampled and abs(quotient.sum()) < _CANCELLATION * abs(quotient).sum():
            self.ones, quotient = self.ones + 1, quotient.cumsum()[:-1]
        self.coefficients = _in_delta(self.exact, self.ones).astype(float)

    def __call__(self, x: Array) -> Array:
        value = np.polyval(self.coefficients[: len(self.exact) - self.ones], x + self.sampled)
        for coefficient in self.coefficients[len(self.exact) - self.ones :]:
            value = value * x + coefficient
        return value

    def noise(self, x: Array) -> Array:
        return EPS * np.polyval(self.sizes, abs(x + self.sampled))

    def companion(self, shift: float) -> Array:
        """A matrix whose eigenvalues are the roots less `shift`."""
        n = len(self.exact) - 1
        nodes = (np.arange(n) >= n - self.ones) - shift
        return companion(self.coefficients) + np.diag(nodes) if n else np.zeros((0, 0))

    @cached_property
    def roots(self) -> Array:
        matrix = self.companion(shift=float(self.sampled))
        return np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.zeros(0)

    @cached_property
    def error_bounds(self) -> Array:
        """The radius r at which the product of max(r, distance) over all roots reaches the noise."""
        x = self.roots
        logs = np.log(np.sort(abs(x[:, None] - x), axis=1))
        beyond = np.roll(logs, -1, axis=1)
        beyond[:, -1:] = 0
        beyond = beyond[:, ::-1].cumsum(axis=1)[:, ::-1]
        radii = np.exp((np.log(ULPS * self.noise(x))[:, None] - beyond) / np.arange(1, len(x) + 1))
        return np.where(x == 0, 0.0, radii.min(axis=1, initial=np.inf))

    @cached_property
    def _undamped(self) -> Array:
        """Which roots, other than integrators, rounding cannot tell from ones on the boundary."""
        rate = rates(self.roots, self.sampled)
        computed = max(ULPS, len(rate)) * EPS * np.maximum(abs(rate), self.sampled)
        return abs(rate.real) < np.minimum(self.error_bounds + computed, _HIDDEN_DECAY / 10 * abs(rate))

    @cached_property
    def critical_points(self) -> Array:
        """Where on the boundary it is least accurate; just outside, beside a root that lies on it."""
        omega = frequencies(self.roots, self.sampled)
        undamped = omega[self._undamped]
        # Tustin's rule leaves no response at the Nyquist frequency, so a lower one is always there.
        omega = np.r_[omega, [1.0] * self.sampled]
        beside = np.isclose(omega[:, None], undamped, _HIDDEN_DECAY, 0).any(axis=1)
        x = boundary(omega, self.sampled, _HIDDEN_DECAY * beside)[omega > 0]
        return np.r_[x, [0.0] * bool(omega.all())] if x.size else np.array([1j, 2j])

    def with_roots_at_one(self) -> "_Polynomial":
        """With exactly 0 for each leading term of its series at z = 1 that is within rounding of 0."""
        noise = ULPS * EPS * _in_delta(self.sizes, self.ones)
        count, polynomial = 0, np.ones(1, object)
        while count < self.ones and abs(self.coefficients[-1 - count]) <= noise[-1 - count]:
            count, polynomial = count + 1, np.convolve(polynomial, [1, -1])
        return self._with_factor(polynomial) if count else self

    def with_undamped_roots(self) -> "_Polynomial":
        """With the roots that are within rounding of the unit circle exactly on it."""
        angles = rates(self.roots[self._undamped & (self.roots.imag >= 0)], self.sampled).imag
        if not (self.sampled and angles.size):
            return self
        polynomial = np.ones(1, object)
        for angle in np.r_[abs(angles), self.roots[self.roots == 0].real]:
            pair = [1, Fraction(4 * np.sin(angle / 2) ** 2) - 2, 1]
            polynomial = np.convolve(polynomial, {0: [1, -1], np.pi: [1, 1]}.get(angle, pair))
        return self._with_factor(polynomial)

    def may_hide_slow_root(self) -> bool:
        """Whether a root at z = 1 could as well be one that is not much slower than the others."""
        count = int(np.count_nonzero(self.roots == 0))
        if not (self.sampled and count):
            return False
        leading = _in_delta(self.exact, count + 1)[-1 - count]
        reach = ULPS * EPS * _in_delta(self.sizes, count)[-count] / abs(leading)
        return bool(reach > _HIDDEN_DECAY * abs(self.roots[self.roots != 0]).min(initial=1.0))

    def _with_factor(self, factor: Array) -> "_Polynomial":
        return _Polynomial(np.convolve(_divide(self.exact, factor)[0], factor), self.sizes, self.sampled)


def _checked(numerator: Any, denominator: Any, where: str) -> Array:
    """The two polynomials as rows of equal length, without a common power of s, and a gain as just that."""
    num, den = (
        np.trim_zeros(as_array(coefficients, f"the {name}{where}").ravel(), "f")
        for name, coefficients in (("numerator", numerator), ("denominator", denominator))
    )
    if not den.size:
        raise ValueError(f"the denominator{where} is zero")
    if len(num) > len(den):
        raise improper(len(num) - 1, len(den) - 1, where)
    both = np.array([np.pad(num, (len(den) - len(num), 0)), den])
    is_gain = np.array_equal(both[0], both[0, 0] / den[0] * den)
    return both[:, : 1 if is_gain else np.flatnonzero(both.any(axis=0))[-1] + 1]


def _in_delta(polynomial: Array, ones: int) -> Array:
    """The quotient by (z − 1)^ones, followed by the remainder in descending powers of z − 1."""
    result = polynomial.copy()
    for end in range(len(result), len(result) - ones, -1):
        result[:end] = result[:end].cumsum()
    return result


def _divide(polynomial: Array, monic: Array) -> tuple[Array, Array]:
    """The quotient and the remainder, exactly."""
    result, steps = polynomial.copy(), len(polynomial) - len(monic) + 1
    for k in range(steps):
        result[k + 1 : k + len(monic)] -= result[k] * monic[1:]
    return result[:steps], result[steps:]
