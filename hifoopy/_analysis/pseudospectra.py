"""Pseudospectra of a matrix, system or design, on a window chosen to show what matters."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from hifoopy._analysis.measures import as_model, loop_models, state_matrices
from hifoopy._checks import as_array
from hifoopy._measures.resolvent_grid import ResolventGrid
from hifoopy._plants.model import Resolvent
from hifoopy._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_GRID = 2000  # lines each way; more than a screen has pixels
_FINE_GRID, _COARSE_GRID = (160, 400), (100, 100)  # lightly damped modes make windows tall
_FINE_GRID_STATES = 100
_STIFF = 100  # the ratio of the fastest decay rate to the slow ones, from which the window leaves it out
_SLOW_RATIO, _SLOW_COUNT = (
    20,
    10,
)  # it then shows at least this many eigenvalues, if they are within this ratio
_PADDING = 0.25  # on each side, as a share of the extent of the eigenvalues shown
_MAX_ASPECT = 20  # of height to width; in a narrower window the contours are mere stripes
_STRETCHED = 3  # the ratio of a cell's height to its width, from which rows are moved onto eigenvalues


@dataclass(frozen=True, eq=False, repr=False)
class Pseudospectra:
    """The smallest singular value of z I − A on a grid. The ε-pseudospectrum is where it is at most ε.

    Attributes
    ----------
    real, imag : ndarray
        The increasing coordinates of the grid lines.
    sigma_min : ndarray
        ``sigma_min[i, j]`` belongs to ``z = real[j] + 1j * imag[i]``.
    eigenvalues : ndarray
        All of them, also those outside the window; of a large sparse matrix, the rightmost.
    dt : float or True
        0 in continuous time.
    """

    real: Array
    imag: Array
    sigma_min: Array
    eigenvalues: Array
    dt: float = 0

    def plot(self, ax: "Axes | None" = None, *, levels: Any = None, title: str | None = None) -> "Axes":
        """Draw contours of log10 ε with a colour bar, the eigenvalues and the stability boundary.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        levels : sequence of float, optional
            The values of ε, such as ``[1e-5, 1e-4]``. By default they span the grid's values.
        title : str, optional
            Shown as plain text.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from hifoopy._plots import draw_pseudospectra

        grid = self.real, self.imag, self.sigma_min
        return draw_pseudospectra(*grid, self.eigenvalues, bool(self.dt), _as_levels(levels), title, ax)

    def __repr__(self) -> str:
        x, y = (f"[{lines[0]:.4g}, {lines[-1]:.4g}]" for lines in (self.real, self.imag))
        return f"<Pseudospectra on {len(self.real)} by {len(self.imag)} points in {x} + {y}i>"


def pseudospectra(
    A: Any, *, real: Any = None, imag: Any = None, grid: int | tuple[int, int] | None = None, dt: float = 0
) -> Pseudospectra:
    """Compute the smallest singular value of z I − A on a grid, to 0.1%; of a large sparse matrix, to 1%.

    Parameters
    ----------
    A : matrix, system or Design
        A square matrix, real or complex. A system, in any form that `load_plant` takes, stands for its state
        matrix. A `Design` stands for its closed loop, or the union over its closed loops.
    real, imag : sequence of float, optional
        A range ``(low, high)``, or three or more increasing grid lines. The default window holds the
        eigenvalues and the stability boundary, but leaves out the fast modes of a stiff system.
    grid : int or (int, int), optional
        The number of lines in a range, or in the real and the imaginary one. By default (160, 400),
        and 100 above 100 states.
    dt : float or True, optional
        The sampling period, if `A` does not state its own.

    Returns
    -------
    Pseudospectra
        With ``real``, ``imag``, ``sigma_min[imag, real]``, ``eigenvalues`` and ``plot(ax=None)``.

    Examples
    --------
    >>> pseudospectra([[-1, 100], [0, -2]], real=(-4, 1), imag=(-2, 2), grid=50)
    <Pseudospectra on 50 by 50 points in [-4, 1] + [-2, 2]i>
    """
    if len(loops := loop_models(A)) > 1:
        raise ValueError(
            "this design has several loops that are not dense; evaluate it on one plant, and give that"
        )
    model, matrices = as_model(loops[0] if loops else A, dt), list[Array]()
    if model is None:
        matrices, dt = state_matrices(A, "A", dt)
        if not (matrices := [M for M in matrices if len(M)]):
            raise ValueError("A has no states, and so no pseudospectra")
    columns, rows = _as_counts(grid, max(map(len, matrices), default=_FINE_GRID_STATES + 1))
    x, y = _as_lines(real, "real", columns), _as_lines(imag, "imag", rows)

    resolvent, departure = (model._resolvent(dt), 0.0) if model else _dense_resolvent(matrices, dt)
    eigenvalues, shown, sigma_min, dt = resolvent
    low, high = _window(shown, departure, bool(dt))
    if x is None:
        x = _even_lines(low.real, high.real, columns)
    if y is None:
        y = _even_lines(low.imag, high.imag, rows)
        if y[1] - y[0] > _STRETCHED * (x[1] - x[0]):
            y = _through(y, eigenvalues[(x[0] < eigenvalues.real) & (eigenvalues.real < x[-1])])
    return Pseudospectra(x, y, sigma_min(x + 1j * y[:, None]), eigenvalues, dt)


def plot_pseudospectra(
    A: Any,
    *,
    real: Any = None,
    imag: Any = None,
    grid: int | tuple[int, int] | None = None,
    dt: float = 0,
    ax: "Axes | None" = None,
    levels: Any = None,
    title: str | None = None,
) -> "Axes":
    """Compute pseudospectra and draw them.

    Parameters
    ----------
    A, real, imag, grid, dt
        As in `pseudospectra`.
    ax, levels, title
        As in the `plot` method of its result.

    Returns
    -------
    matplotlib.axes.Axes
    """
    levels = _as_levels(levels)
    return pseudospectra(A, real=real, imag=imag, grid=grid, dt=dt).plot(ax, levels=levels, title=title)


def _dense_resolvent(matrices: list[Array], dt: float) -> tuple[Resolvent, float]:
    """With the largest departure from normality."""
    # Unlike the diagonal of the Schur form, these have the benefit of balancing.
    spectra = [np.linalg.eigvals(M) for M in matrices]
    eigenvalues = np.concatenate(spectra).astype(complex)

    def sigma_min(points: Array) -> Array:
        return np.min([ResolventGrid(M).sigma_min(points) for M in matrices], axis=0)

    return Resolvent(eigenvalues, eigenvalues, sigma_min, dt), max(map(_departure, matrices, spectra))


def _window(eigenvalues: Array, departure: float, sampled: bool) -> tuple[complex, complex]:
    """The lower left and upper right corners of the default window."""
    if sampled:
        shown = np.append(eigenvalues, [1, 1j, -1, -1j])
    else:
        shown = eigenvalues[-eigenvalues.real <= _fastest_decay_shown(eigenvalues)]
        shown = np.append(shown, 1j * shown.imag[0])
    low, high = complex(shown.real.min(), shown.imag.min()), complex(shown.real.max(), shown.imag.max())
    width, height = (high - low).real, (high - low).imag
    extra = max(height / _MAX_ASPECT - width, 0)
    low, high, width = low - 0.75 * extra, high + 0.25 * extra, width + extra
    # A flat spectrum gets more room above and below, and the unit circle needs little.
    padding = _PADDING * complex(width, max(height / 2, 2 * width - height)) / (1 + sampled)
    # The pseudospectra of a very nonnormal matrix reach far beyond its eigenvalues.
    padding += (1 + 1j) * max(departure - float(abs(eigenvalues - eigenvalues.mean()).max()) - sampled, 0)
    padding = padding or 1 + 1j
    return low - padding, high + padding


def _fastest_decay_shown(eigenvalues: Array) -> float:
    rates = np.sort(-eigenvalues.real)
    rates = rates[rates > np.finfo(float).eps * len(rates) * abs(eigenvalues).max()]
    if not rates.size or rates[-1] <= _STIFF * (slow := rates[len(rates) // 5]):
        return np.inf
    return max(slow, min(rates[:_SLOW_COUNT][-1], _SLOW_RATIO * slow))


def _departure(A: Array, eigenvalues: Array) -> float:
    """Henrici's departure from normality of the balanced matrix, per state."""
    size = np.linalg.norm(scipy.linalg.get_lapack_funcs("gebal", [A])(A, scale=1)[0])
    return float(np.sqrt(max(size**2 - np.linalg.norm(eigenvalues) ** 2, 0) / len(A)))


def _even_lines(low: float, high: float, count: int) -> Array:
    """Evenly spaced lines. If they are symmetric they are so exactly, which halves a real matrix's work."""
    lines = np.linspace(low, high, count)
    return (lines - lines[::-1]) / 2 if np.isclose(low, -high, rtol=1e-9, atol=0) else lines


def _through(rows: Array, eigenvalues: Array) -> Array:
    """The rows, with the nearest moved onto each eigenvalue, lest a thin component fall between two."""
    moved = rows.copy()
    heights = eigenvalues[np.argsort(-abs(eigenvalues.real))].imag
    for height in heights[(rows[1] < heights) & (heights < rows[-2])]:
        moved[abs(rows - height).argmin()] = height
    return moved


def _as_counts(grid: Any, states: int) -> tuple[int, int]:
    if grid is None:
        grid = _FINE_GRID if states <= _FINE_GRID_STATES else _COARSE_GRID
    counts = tuple(grid) if isinstance(grid, tuple | list) else (grid, grid)
    if len(counts) != 2 or not all(isinstance(count, numbers.Integral) for count in counts):
        raise TypeError(f"grid must be a whole number or a pair of them, not {grid!r}")
    if not all(2 <= count <= _MAX_GRID for count in counts):
        raise ValueError(f"grid must be between 2 and {_MAX_GRID}, not {grid}")
    return counts


def _as_lines(value: Any, name: str, count: int) -> Array | None:
    if value is None:
        return None
    if np.size(value) > _MAX_GRID:
        raise ValueError(f"{name} has {np.size(value)} grid lines, and the limit is {_MAX_GRID}")
    lines = as_array(value, name)
    if lines.ndim != 1 or len(lines) < 2 or not (np.diff(lines) > 0).all():
        raise ValueError(f"{name} must be a range (low, high) with low < high, or increasing grid lines")
    return _even_lines(lines[0], lines[1], count) if len(lines) == 2 else lines


def _as_levels(levels: Any) -> Array | None:
    if levels is None:
        return None
    levels = np.unique(as_array(levels, "levels"))
    if not levels.size or levels[0] <= 0:
        raise ValueError(
            "levels must be positive values of epsilon, such as [1e-5, 1e-4], not their logarithms"
        )
    return levels
