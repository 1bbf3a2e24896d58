"""Large sparse plants: designs and analyses against reference values, each design rescored independently.

    python benchmarks/sparse.py FOLDER [NAME ...]

FOLDER holds HF2D*.mat of COMPleib, rail_*.mat and bips*.mat of M-M.E.S.S., and four NEP matrices.
A NAME is a file's stem, "analysis" or "HF2D". Peak memory is the process's, so run each rail by itself.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import hifoopy as hf

# Static H-infinity designs.
DESIGNS = {
    "HF2D1": 3749.36, "HF2D3": 19471, "HF2D4": 3001.60, "HF2D5": 10519.7, "HF2D6": 6545.81, "HF2D8": 9491.87,
    "HF2D9": 29.480, "HF2D_CD1": 3.81743, "HF2D_CD3": 2.16103, "HF2D_IS1": 51049.5, "HF2D_IS4": 18.5271,
    "rail_5177": 0.329602, "rail_20209": 0.327955, "rail_79841": 0.327122,
}  # fmt: skip
ANALYSES = [
    ("bips98_606", "peak gain", 201.9557),
    ("bips07_3078", "peak gain", 209.4448),
    ("rdb3200l", "abscissa", 0.1066227),
    ("rdb3200l", "pseudospectral abscissa", 0.1314760),
    ("olm500", "abscissa", 4.5101834),
    ("olm500", "pseudospectral abscissa", 4.5205787),
    ("dw2048", "abscissa", 0.9788023),
    ("dw2048", "pseudospectral abscissa", 0.9888025),
    ("tols4000", "distance to instability", 1.9997969e-3),
]


def plant_of(path):
    data = scipy.io.loadmat(path)
    if not path.stem.startswith("rail"):
        given = {name: data[name] for name in ("E", "B1", "C1", "D12")}
        return hf.SparsePlant(data["A"], data["B2"], data["C2"], **given)
    B, C = sp.csr_array(data["B"]), sp.csr_array(data["C"])
    (n, m), p = B.shape, C.shape[0]
    return hf.SparsePlant(
        data["A"], B, C, E=data["E"],
        B1=sp.hstack([B, sp.csr_array((n, p))]), C1=sp.vstack([C, sp.csr_array((m, n))]),
        D12=np.eye(p + m, m, -p), D21=np.eye(p, m + p, m),
    )  # fmt: skip


def rescored(path, plant, K):
    """The peak gain, the real part of the rightmost pole near 0, and the seconds of one factorisation.

    By SciPy alone: ARPACK, a sweep, and the Woodbury formula round the open loop's factors.
    """
    A, B, C, B1, C1, D12, D21 = (
        sp.csr_array(getattr(plant, name)) for name in ["A", "B", "C", "B1", "C1", "D12", "D21"]
    )
    E = plant.E
    BK, seconds = B @ K, []

    def inverse(s):
        began = time.process_time()
        lu = spla.splu((s * E - A).tocsc().astype(complex))
        seconds.append(time.process_time() - began)
        X, Y = lu.solve(BK.astype(complex)), lu.solve(C.T.toarray().astype(complex), "H")
        core = np.linalg.inv(np.eye(C.shape[0]) - C @ X)

        def solve(b):
            x = lu.solve(b.astype(complex))
            return x + X @ (core @ (C @ x))

        def adjoint(b):
            x = lu.solve(b.astype(complex), "H")
            return x + Y @ (core.conj().T @ (BK.T @ x))

        return solve, adjoint

    def gain(omega):
        solve, adjoint = inverse(1j * omega)

        def forward(w):
            x = solve(B1 @ w + BK @ (D21 @ w))
            return C1 @ x + D12 @ (K @ (C @ x + D21 @ w))

        def backward(z):
            y = K.T @ (D12.T @ z)
            x = adjoint(C1.T @ z + C.T @ y)
            return B1.T @ x + D21.T @ (BK.T @ x + y)

        if B1.shape[1] < 50:
            return np.linalg.norm(forward(np.eye(B1.shape[1])), 2)
        W, previous = np.random.default_rng(0).normal(size=(B1.shape[1], 4)), 0.0
        for _ in range(12):  # subspace iteration, which is slow only far from a peak
            Z = forward(np.linalg.qr(W)[0])
            if (value := np.linalg.norm(Z, 2)) < previous * (1 + 1e-8):
                break
            W, previous = backward(Z), value
        return value

    solve = inverse(0.0)[0]
    operator = spla.LinearOperator(A.shape, lambda x: solve(E @ x), dtype=complex)
    poles = -1 / spla.eigs(operator, 12, tol=1e-8, return_eigenvectors=False)
    narrow = path.stem.startswith("rail")
    omega = np.r_[0, abs(poles).min() * np.logspace(-1, 3 if narrow else 6, 9 if narrow else 29)]
    gains = list(map(gain, omega))
    if 0 < (k := int(np.argmax(gains))) < len(omega) - 1:
        bounds, options = (omega[k - 1], omega[k + 1]), {"xatol": 1e-2 * omega[k]}
        gains.append(-scipy.optimize.minimize_scalar(lambda w: -gain(w), bounds=bounds, options=options).fun)
    return max(gains), poles.real.max(), np.median(seconds)


def design(path):
    plant, began, cpu = plant_of(path), time.monotonic(), time.process_time()
    found = hf.design_controller(plant if path.stem.startswith("rail") else path, workers=1)
    wall, cpu = time.monotonic() - began, time.process_time() - cpu
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    peak, abscissa, factorisation = rescored(path, plant, found.controller.D)
    print(
        f"{path.stem:11} {found.value:<10.7g} rescored {peak:<10.7g} {peak / DESIGNS[path.stem] - 1:+.3%}  "
        f"abscissa {abscissa:<9.3g} {cpu:5.1f} s CPU ({wall:.0f} s wall) = {cpu / factorisation:4.0f} "
        f"factorisations  {megabytes:.0f} MB  {found.evaluations} evaluations",
        flush=True,
    )


def analysis(folder):
    for name, measure, reference in ANALYSES:
        path, began = folder / f"{name}.mat", time.process_time()
        A = scipy.io.loadmat(path)["A"]
        value = {
            "peak gain": lambda: hf.hinf_norm(path, require_stable=False),  # noqa: B023
            "abscissa": lambda: hf.spectral_abscissa(A),  # noqa: B023
            "pseudospectral abscissa": lambda: hf.pseudospectral_abscissa(A, 0.01),  # noqa: B023
            "distance to instability": lambda: hf.distance_to_instability(A),  # noqa: B023
        }[measure]()
        seconds = time.process_time() - began
        print(
            f"{name:12} {measure:24} {value:<13.8g} {value / reference - 1:+.0e}  {seconds:.1f} s", flush=True
        )


if __name__ == "__main__":
    folder, names = Path(sys.argv[1]), sys.argv[2:] or ["analysis", "HF2D", "rail_5177"]
    hf.design_controller(([[1.0]], [1], [1]), objective="stabilize", workers=1)  # loads the compiled search
    for name in names:
        if name == "analysis":
            analysis(folder)
        for stem in DESIGNS:
            if stem == name or (name == "HF2D" and stem.startswith(name)):
                design(folder / f"{stem}.mat")
