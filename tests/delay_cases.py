"""Published plants with delays, and scores on the exact delays that share no code with the product."""

import control
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

import hifoopy as hf

s = control.tf("s")

# Michiels, Vyhlídal and co-authors.
_THIRD = dict(
    A={0: [[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]]},
    B={5: [[-0.1], [-0.2], [0.1]]},
    C={0: np.eye(3)},
)


def _entry(i, j, value):
    return value * np.outer(np.eye(5)[i], np.eye(5)[j])


CASES = {
    "third_order": _THIRD,
    "third_order_neutral": _THIRD | dict(D={2.5: [[3], [4], [1]], 5: [[0.4], [-0.4], [-0.4]]}),
    "heat_transfer": dict(
        A={
            0: _entry(1, 0, 1 / 3) + _entry(1, 1, -2 / 3) + _entry(2, 2, -1 / 3) + _entry(4, 3, -1),
            6.5: _entry(0, 0, -1 / 14),
            40: _entry(0, 1, 0.24 / 14),
            13: _entry(1, 3, 1 / 3),
            18: _entry(2, 1, 0.94 / 3),
            2.8: _entry(3, 2, 0.0324),
            9.2: _entry(3, 3, -0.04),
        },
        B={13.2: 0.39 / 14 * np.eye(5, 1)},
        C={0: np.eye(5)},
    ),
    "hinf_scalar": dict(A={0: -1, 1: -0.5}) | {name: {0: 1} for name in ("B", "C", "B1", "C1", "D12", "D21")},
    "hinf_four_state": dict(
        A={
            0: [
                [-4.4656, -0.4271, 0.4427, -0.1854],
                [-0.8601, -5.6257, 0.8577, -0.521],
                [0.9001, -0.7177, -6.5358, 0.0417],
                [-0.6836, 0.0242, 0.4997, -3.5618],
            ],
            3.2: [
                [0.6848, -0.0618, 0.5399, 0.5057],
                [0.3259, -0.381, 0.6592, -0.0066],
                [0.6325, 0.3752, 0.4122, 0.7303],
                [0.5878, 0.9737, 0.1907, -0.8639],
            ],
            3.4: [
                [0.9371, -0.7859, 0.1332, 0.7429],
                [-0.8025, 0.4483, 0.6226, 0.0152],
                [0.094, 0.2274, 0.1536, 0.5776],
                [-0.1941, 0.5659, 0.8881, -0.0539],
            ],
            3.9: [
                [0.6576, -0.8543, -0.346, 0.6415],
                [-0.355, 0.5024, 0.6081, 0.9038],
                [0.9523, 0.6624, 0.0765, -0.8475],
                [-0.4436, 0.8447, -0.0734, 0.4173],
            ],
        },
        B1={0: [[1, 0], [-1.6, 1], [0, 0], [0, 0]]},
        B={0.2: [[0.2], [-1], [0.1], [-0.4]]},
        C1={0: [[1, 0, 0, -1], [0, -1, 1, 0]]},
        D11={0: [[0.1, 1], [-1, 0.2]]},
        D12={0: [[1], [-1]]},
        C={0: [[1, 0, -1, 0]]},
        D21={0: [[-2, 0.1]]},
        D={0.2: 0.4},
    ),
}

# An order-2 controller for third_order, as [[Ak, Bk], [Ck, Dk]], that a sixth-order Padé model calls stable.
_TRAP = np.array(
    [
        [
            -28.712965300496226,
            -3.4662432296915746,
            -19.59126843973577,
            -7.235208059166648,
            29.272927929751884,
        ],
        [116.14121581769821, -2.048584195703791, 83.01943548367228, 34.36601345754704, -115.1983592242376],
        [245.84009836339916, -1.1742285326453983, 175.67786128000782, 72.75917049148909, -243.92602673181128],
    ]
)
PADE_TRAP = control.ss(_TRAP[:2, :2], _TRAP[:2, 2:], _TRAP[2:, :2], _TRAP[2:, 2:])

WOOD_BERRY_GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
WOOD_BERRY_DELAYS = np.array([[1.0, 3], [7, 3]])
WOOD_BERRY = control.tf(WOOD_BERRY_GAINS[..., None].tolist(), [[[16.7, 1], [21, 1]], [[10.9, 1], [14.2, 1]]])


def wood_berry_design(structure, **options):
    """The least slope of S at 0, under the bounds of Boyd, Hast and Åström (2016)."""
    effort = 3 / np.linalg.svd(WOOD_BERRY_GAINS)[1][-1]
    return hf.design_controller(
        hf.feedback_loop(WOOD_BERRY, structure, delay=WOOD_BERRY_DELAYS),
        objective=hf.Sensitivity("y", s, band=(0, 1e-4)),
        constraints=[hf.Sensitivity("y", 1.4), hf.Gain("r", "y", 1.4), hf.Gain("r", "u", effort)],
        **options,
    )


def at(case, name, points):
    """A matrix of the plant at each point."""
    terms = case.get(name, {0: 0}).items()
    return sum(np.exp(-h * points)[:, None, None] * np.atleast_2d(M) for h, M in terms)


def response(system, points):
    return np.moveaxis(system(points, squeeze=False), -1, 0)


def closed_loop(case, controller, omega):
    A, B, C, D, B1, C1, D11, D12, D21 = (
        at(case, name, 1j * omega) for name in ("A", "B", "C", "D", "B1", "C1", "D11", "D12", "D21")
    )
    R, K = np.linalg.inv(1j * omega[:, None, None] * np.eye(A.shape[1]) - A), response(controller, 1j * omega)
    closed = K @ np.linalg.inv(np.eye(C.shape[1]) - (C @ R @ B + D) @ K)
    return C1 @ R @ B1 + D11 + (C1 @ R @ B + D12) @ closed @ (C @ R @ B1 + D21)


def sweep(top, count=20_000):
    return np.union1d(np.geomspace(1e-7 * top, 1e3 * top, count // 10), np.linspace(0, top, count)[1:])


def peak(responses):
    return np.linalg.norm(responses, 2, axis=(1, 2)).max()


def collocated_roots(case, controller, points=80):
    """By Chebyshev collocation of the history of (x, the controller's states, u), with u algebraic."""
    Ak, Bk, Ck, Dk = control.ssdata(controller)
    terms = {name: {h: np.atleast_2d(M) for h, M in case.get(name, {}).items()} for name in "ABCD"}
    n, k, m = len(next(iter(terms["A"].values()))), len(Ak), len(Dk)
    size, longest = n + k + m, max(h for each in terms.values() for h in each)
    x, u, driven = slice(n), slice(n + k, size), np.vstack([Bk, Dk])
    nodes = longest * (np.cos(np.pi * np.arange(points + 1) / points) - 1) / 2
    weights = (-1.0) ** np.arange(points + 1) * np.r_[0.5, np.ones(points - 1), 0.5]
    derivative = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(points + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    M = np.kron(derivative, np.eye(size))
    M[:size] = 0
    M[n:size, n : n + k], M[u, u] = np.vstack([Ak, Ck]), -np.eye(m)
    for name, each in terms.items():
        for h, matrix in each.items():
            block, shares = np.zeros((size, size)), weights / (nodes + h + 1e-200)
            block[x if name in "AB" else slice(n, size), x if name in "AC" else u] = (
                matrix if name in "AB" else driven @ matrix
            )
            M[:size] += np.kron(shares / shares.sum(), block)
    rest = np.r_[: n + k, size : len(M)]
    roots = np.linalg.eigvals(M[rest][:, rest] - M[rest, u] @ np.linalg.solve(M[u, u], M[u][:, rest]))
    return roots[abs(roots) * longest < 1.2 * points]


def strong_abscissa(case, controller, points=80):
    """For one control."""
    terms = [(h, abs(controller.D @ np.atleast_2d(M)).item()) for h, M in case.get("D", {}).items()]
    chain = -np.inf
    if any(size for _, size in terms):
        chain = scipy.optimize.brentq(
            lambda c: sum(size * np.exp(-c * h) for h, size in terms) - 1, -100, 100
        )
    return max(collocated_roots(case, controller, points).real.max(), chain)


def step_of_a_loop(loop, h, count, points=2000):
    """Times and y for y = loop exp(−s h) (1 − y): a row for each delay. Between samples, y is linear."""
    A, B, C, D = control.ssdata(loop)
    poles, vectors = np.linalg.eig(A)
    b, c, x = np.linalg.solve(vectors, B)[:, 0], (C @ vectors)[0], np.zeros(len(A), complex)
    rates, y = poles * h / points, [np.zeros(points + 1)]
    moves = [scipy.linalg.expm([[rate, 1, 0], [0, 0, 1], [0, 0, 0j]])[0] for rate in rates]
    for _ in range(count - 1):
        e = 1 - y[-1]
        y.append(D.item() * e)
        for i, (decay, level, ramp) in enumerate(moves):
            driven = b[i] * h / points * (level * e[:-1] + ramp * np.diff(e))
            mode = scipy.signal.lfilter([1], [1, -decay], np.append(x[i], driven))
            x[i], y[-1] = mode[-1], y[-1] + (c[i] * mode).real
    return h * np.add.outer(range(count), np.linspace(0, 1, points + 1)), np.array(y)
