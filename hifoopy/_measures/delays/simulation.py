"""The step response of a system with delays, by the method of steps.

In each interval a delayed signal stands at its mean, which is known from the past, and the states move
exactly. The error is of second order, and the corners and jumps that rational models blur are kept.
"""

import math

import numpy as np
from scipy.linalg import expm

from hifoopy._system import Samples, System
from hifoopy._typing import Array

# The response is followed for this many of the longest delay, or that many of the shortest.
LONGEST, SHORTEST = 10, 200
# The longest has between these numbers of intervals, to keep each below this share of the fastest lag.
FEWEST, MOST, RESOLVED = 128, 2048, 0.1


def early_steps(system: System, delays: Array) -> Samples:
    """For a system from (w, v) to (z, q) with v(t) = q(t − h), under a unit step on each entry of w."""
    (A, B, C, D, _), k = system, len(delays)
    n, z, w, longest = len(A), len(D) - k, D.shape[1] - k, delays.max()
    wanted = min(max(abs(system.poles).max(initial=0.0) * longest / RESOLVED, FEWEST), MOST)
    step = longest / 2 ** math.ceil(math.log2(max(wanted, longest / delays.min())))
    lags = delays / step
    whole, block = lags.astype(int), int(lags.min())
    count = round(min(LONGEST * lags.max(), SHORTEST * lags.min()))

    generator = np.zeros((2 * n + w + k,) * 2)  # of the states, their means, and the inputs
    generator[:n, :n], generator[:n, 2 * n :], generator[n : 2 * n, :n] = A * step, B * step, np.eye(n)
    moved, mean = np.vsplit(np.delete(expm(generator)[: 2 * n], slice(n, 2 * n), axis=1), 2)
    sensed = C[z:] @ mean + np.pad(D[z:], [(0, 0), (n, 0)])
    powers = [moved[:, :n].T]
    while 2 ** len(powers) < block:
        powers.append(powers[-1] @ powers[-1])

    # Axes are time, the stepped input, and (x, w, v) or q. The last row of q stands for all times before 0.
    signals, q = np.zeros((count + block + 1, w, n + w + k)), np.zeros((count + block + 1, w, k))
    signals[:, :, n : n + w], ports, shares = np.eye(w), np.arange(k), (lags - whole)[:, None]
    for first in range(0, count, block):
        now, past = signals[first : first + block], np.arange(first, first + block)[:, None] - whole
        recent, earlier = (q[np.maximum(past - back, -1), :, ports] for back in (0, 1))
        now[:, :, n + w :] = (recent + shares * (earlier - recent)).mT
        x = (now.reshape(block * w, -1) @ moved.T).reshape(block, w, n)
        for level, power in enumerate(powers if n else ()):  # the recursion's sums, by doubling
            x[2**level :] += (x[: -(2**level)].reshape(-1, n) @ power).reshape(-1, w, n)
        signals[first + 1 : first + block + 1, :, :n] = x
        q[first : first + block] = now @ sensed.T
    steps = (signals[:count] @ np.hstack([C[:z], D[:z]]).T).mT
    return Samples(0, times=step * np.arange(count), steps=steps)
