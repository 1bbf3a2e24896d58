"""Zeros, poles and a gain, as a cascade of first- and second-order sections. No polynomial is expanded."""

from collections import Counter
from typing import Any

import numpy as np

from hifoopy._checks import as_array
from hifoopy._io.realization.entry import EPS, ULPS, Entry, improper, power_of_two
from hifoopy._typing import Array

# Computed roots may miss being real, or each other's conjugates, by this share of their size.
_CONJUGATE = 1e-12


class Cascade(Entry):
    """Equal zeros and poles cancel. A real pole within rounding of the boundary lies on it."""

    def __init__(self, zeros: Any, poles: Any, gain: Any, sampled: bool, where: str) -> None:
        above, below = _roots(zeros, f"the zeros{where}"), _roots(poles, f"the poles{where}")
        self._gain, self._centre = as_array(gain, f"the gain{where}").item(), float(sampled)
        if not self._gain:
            above = below = Counter()
        if above.total() > below.total():
            raise improper(above.total(), below.total(), where)
        self._zeros, self._poles = (
            np.array([*roots.elements()], complex) for roots in (above - below, below - above)
        )
        rounding = ULPS * EPS * (1.0 if sampled else abs(self._poles).max(initial=0.0))
        for point in (self._centre, -self._centre):
            self._poles[abs(self._poles - point) <= rounding] = point
        self.order, self.key = len(self._poles), (self._zeros.tobytes(), self._poles.tobytes())
        self.direct = self._gain * (len(self._zeros) == self.order)

    @property
    def poles(self) -> Array:
        return self._poles - self._centre

    @property
    def zeros(self) -> Array:
        return self._zeros - self._centre

    def with_integrators(self, count: int) -> Entry:
        poles = np.r_[[self._centre] * count, self._poles[abs(self.poles).argsort()[count:]]]
        return Cascade(self._zeros, poles, self._gain, bool(self._centre), where="")

    def response(self, x: Array) -> tuple[Array, Array]:
        above, below = x[..., None] - self.zeros, x[..., None] - self.poles
        factors = 1 / below
        factors[..., : len(self._zeros)] *= above
        value = self._gain * factors.prod(axis=-1)
        sensitivity = (1 / abs(above)) @ abs(self._zeros) + (1 / abs(below)) @ abs(self._poles)
        return value, EPS * abs(value) * (1 + self.order + sensitivity)

    def realize(self, slowest: float) -> tuple[Array, Array, Array]:
        n = self.order
        # `signal` is the output of the sections so far, as a row that multiplies (state, input).
        dynamics, signal, gain, first = np.zeros((n, n + 1)), np.eye(1, n + 1, n)[0], self._gain, 0
        for zeros, poles in self._sections():
            states = slice(first, first + len(poles))
            links = power_of_two(np.where(poles == self._centre, slowest, abs(poles - self._centre)))
            A, output = _section(zeros, poles, links)
            dynamics[first] = links[0] * signal
            dynamics[states, states] = A
            size = power_of_two(abs(output).max())
            signal *= output[0] / size
            signal[states] = output[1:] / size
            gain, first = gain * size, states.stop
        return dynamics[:, :n], dynamics[:, n], gain * signal[:n]

    def _sections(self) -> list[tuple[Array, Array]]:
        """The zeros and the poles of each, from fast to slow. Zeros go to the nearest poles with room."""
        poles, taken = _in_twos(self._poles, self._centre), {}
        for zeros in _in_twos(self._zeros, self._centre):
            free = [k for k, group in enumerate(poles) if k not in taken and len(group) >= len(zeros)]
            taken[min(free, key=lambda k: abs(poles[k][0] - zeros[0]))] = zeros
        order = np.argsort([-abs(group[0] - self._centre) for group in poles])
        return [(taken.get(k, np.zeros(0)), poles[k]) for k in order]


def _roots(values: Any, name: str) -> Counter[complex]:
    """The values, with each complex pair exactly conjugate."""
    roots = as_array(values, name, allow_complex=True).ravel()
    real = abs(roots.imag) <= _CONJUGATE * abs(roots)
    upper, lower = roots[~real & (roots.imag > 0)], roots[~real & (roots.imag < 0)]
    for root in upper:
        gaps = abs(lower - root.conjugate())
        if gaps.min(initial=np.inf) <= _CONJUGATE * abs(root):
            lower = np.delete(lower, gaps.argmin())
    if lower.size or 2 * len(upper) + real.sum() != len(roots):
        raise ValueError(
            f"{name} include a complex number without its conjugate, but the system must be real"
        )
    return Counter(np.concatenate([roots[real].real, upper, upper.conj()]).tolist())


def _in_twos(roots: Array, centre: float) -> list[Array]:
    """The conjugate pairs, then the real roots two by two from fast to slow."""
    real = roots[roots.imag == 0]
    real = real[np.argsort(-abs(real - centre))]
    pairs = [np.array([root, root.conjugate()]) for root in roots[roots.imag > 0]]
    return pairs + [real[k : k + 2] for k in range(0, len(real), 2)]


def _section(zeros: Array, poles: Array, links: Array) -> tuple[Array, Array]:
    """A and (D, C) for an input that enters the first state with the gain `links[0]`."""
    first, last, omega = poles[0].real, poles[-1].real, poles[0].imag
    # The numerator and the denominator in powers of z − last, whose coefficients keep the roots' digits.
    num = np.r_[np.zeros(len(poles) - len(zeros)), np.real(np.poly(zeros - last))]
    den = np.array([1, last - first, omega**2] if len(poles) == 2 else [1, 0])
    A = [[first, -(omega**2) / links[1]], [links[1], last]] if len(poles) == 2 else [[first]]
    return np.array(A), np.r_[num[0], (num - num[0] * den)[1:] / np.cumprod(links)]
