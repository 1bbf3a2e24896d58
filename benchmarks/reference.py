"""Scores of a controller, and optima, that owe nothing to hifoopy's own code; and the COMPleib data."""

import csv
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import slycot

# The median time of `eigvals_seconds` beside the HIFOO runs of reference.csv.
REFERENCE_EIGVALS = 0.414e-3
MAX_SWEPT_STATES = 60
EPSILON = 1e-4  # of the pseudospectral abscissa

Matrices = dict[str, np.ndarray]


def read_plant(folder: Path, name: str) -> Matrices:
    with np.load(folder / f"{name}.npz") as data:
        return {key: data[key] for key in data.files}


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def eigvals_seconds(A: np.ndarray | None = None, repeats: int = 300) -> float:
    """The median time of numpy.linalg.eigvals, by default of the matrix that calibrates HIFOO's times."""
    A = np.random.default_rng(0).normal(size=(55, 55)) if A is None else A
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        np.linalg.eigvals(A)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def in_other_units(plant: Matrices, rng: np.random.Generator) -> tuple[Matrices, np.ndarray, np.ndarray]:
    """The plant with x, u and y rescaled by 1e-3 to 1e3, and the factors on u and on y."""
    x, u, y = (10 ** rng.uniform(-3, 3, size) for size in (*plant["B2"].shape, len(plant["C2"])))
    rows = {"A": 1 / x, "B1": 1 / x, "B2": 1 / x, "C2": y, "D21": y}
    columns = {"A": x, "C1": x, "C2": x, "B2": u, "D12": u}
    scaled = {
        key: np.reshape(rows.get(key, 1), (-1, 1)) * M * columns.get(key, 1) for key, M in plant.items()
    }
    return scaled, u, y


def score(plant: Matrices, controller: Any, objective: str, u: Any = 1.0, y: Any = 1.0) -> float:
    """The objective under a controller designed in the units that `u` and `y` describe. D22 is zero."""
    u = np.reshape(u, (-1, 1))
    a, b, c, d = controller.A, controller.B * y, u * controller.C, u * controller.D * y
    B2, C2 = plant["B2"], plant["C2"]
    A = np.block([[plant["A"] + B2 @ d @ C2, B2 @ c], [b @ C2, a]])
    abscissa = float(np.linalg.eigvals(A).real.max())
    if objective in ("spectral_abscissa", "stabilize"):
        return abscissa
    if objective == "pseudospectral_abscissa":
        return _pseudospectral_abscissa(A, abscissa)
    if objective == "distance_to_instability":
        identity = np.eye(len(A))
        return 1 / _peak(A, identity, identity, 0 * identity) if abscissa < 0 else 0.0
    if abscissa >= 0:
        return np.inf
    D12, D21 = plant["D12"], plant["D21"]
    B = np.vstack([plant["B1"] + B2 @ d @ D21, b @ D21])
    C, D = np.hstack([plant["C1"] + D12 @ d @ C2, D12 @ c]), plant["D11"] + D12 @ d @ D21
    if objective == "hinf":
        return _peak(A, B, C, D)
    A, (scales, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B / scales[:, None], C * scales
    gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return float(np.sqrt(np.trace(C @ gramian @ C.T))) if abs(D).max() < 1e-12 else np.inf


def riccati_optimum(plant: Matrices, objective: str) -> float:
    """The least H2 or H-infinity norm at any order (Doyle, Glover, Khargonekar, Francis 1989).

    D11, D12' C1 and B1 D21' are zero. If D21 is too, every state must be measured.
    """
    A, B1, B2, C1, C2, D12, D21 = (plant[name] for name in ("A", "B1", "B2", "C1", "C2", "D12", "D21"))
    B = B2 @ np.linalg.inv(np.linalg.cholesky(D12.T @ D12)).T
    C = np.linalg.solve(np.linalg.cholesky(D21 @ D21.T), C2) if D21.any() else None

    def solutions(gamma: float) -> tuple[Any, Any]:
        X = _riccati(A, B @ B.T - B1 @ B1.T / gamma**2, C1.T @ C1)
        return X, 0 * A if C is None else _riccati(A.T, C.T @ C - C1.T @ C1 / gamma**2, B1 @ B1.T)

    if objective == "h2":
        X, Y = solutions(np.inf)
        return float(np.sqrt(np.trace(B1.T @ X @ B1) + np.trace(B.T @ X @ Y @ X @ B)))
    low, high = 1e-6, 1e9
    while high > low * (1 + 1e-9):
        X, Y = solutions(gamma := (low * high) ** 0.5)
        reached = X is not None and Y is not None and abs(np.linalg.eigvals(X @ Y)).max() < gamma**2
        low, high = (low, gamma) if reached else (gamma, high)
    return high


def _riccati(A: np.ndarray, G: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """The stabilising X of A'X + XA - XGX + Q = 0, if there is one and it is positive semidefinite."""
    T, U, stable = scipy.linalg.schur(np.block([[A, -G], [-Q, -A.T]]), output="complex", sort="lhp")
    if stable != len(A) or abs(T.diagonal().real).min() < 1e-8:
        return None
    X = np.linalg.solve(U[:stable, :stable].T, U[stable:, :stable].T).real
    return X if np.linalg.eigvals(A - G @ X).real.max() < 0 and _is_semidefinite(X + X.T) else None


def _is_semidefinite(X: np.ndarray) -> bool:
    values = np.linalg.eigvalsh(X)
    return bool(values[0] >= -1e-9 * (1 + values[-1]))


def _pseudospectral_abscissa(A: np.ndarray, abscissa: float) -> float:
    """The shift that leaves a distance to instability of `EPSILON`."""
    identity = np.eye(len(A))

    def excess(shift: float) -> float:
        return 1 / _peak(A - shift * identity, identity, identity, 0 * identity) - EPSILON

    width = EPSILON
    while excess(abscissa + width) < 0:
        width *= 2
    return float(scipy.optimize.brentq(excess, abscissa + width / 2, abscissa + width, xtol=1e-10))


def _peak(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> float:
    """The larger of SLICOT's answer and a sweep, since at high gain SLICOT can miss a peak."""
    n, (p, m) = len(A), D.shape
    peak = float(slycot.ab13dd("C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D)[0])
    if n > MAX_SWEPT_STATES:
        return peak

    def gains(omega: np.ndarray) -> np.ndarray:
        return np.linalg.norm(
            C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(n) - A, B) + D, 2, axis=(1, 2)
        )

    speeds = abs(np.linalg.eigvals(A))
    omega = np.unique(np.r_[0, speeds, np.geomspace(speeds.min() / 30, speeds.max() * 30, 200)])
    for _ in range(6):
        values = gains(omega)
        top = values.argmax()
        omega = np.linspace(omega[max(top - 1, 0)], omega[min(top + 1, len(omega) - 1)], 11)
    return max(peak, float(values.max()))
