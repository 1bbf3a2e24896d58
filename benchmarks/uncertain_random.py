"""Design for seeded problems of 1 to 8 uncertain parameters, and check each at 2,000 independent points.

    python benchmarks/uncertain_random.py [count] [first seed]

A process is two lags and a resonance with its antiresonance. Each parameter moves one or two of its
coefficients: along a line, a parabola or a sine, so that many worst cases lie inside the box. The check uses
nothing of hifoopy but the gains: it forms polynomials, and sweeps frequencies, among them those of the poles.
"""

import sys
import time

import numpy as np

import hifoopy as hf

POINTS, TF, BANDWIDTH, PEAK = 2000, 0.05, 0.15, 1.6


class Problem:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.size, self.kind = 1 + seed % 8, ("PI", "PID")[seed // 8 % 2]
        resonance = rng.uniform(1.5, 8)
        # The gain, two time constants, the resonance, its damping, and the antiresonance's ratio to it.
        self.logs = np.log(
            [
                1,
                rng.uniform(1, 3),
                rng.uniform(0.1, 0.5),
                resonance,
                10 ** rng.uniform(-2.2, -1.2),
                rng.uniform(0.7, 1.6),
            ]
        )
        self.effects = np.zeros((self.size, 6))
        for row in self.effects:
            row[rng.choice(6, rng.integers(1, 3), replace=False)] = rng.choice([-1, 1])
        self.effects *= np.array([0.4, 0.5, 0.5, 0.4, 0.9, 0.25]) * rng.uniform(0.4, 1, self.effects.shape)
        self.effects /= np.sqrt(np.maximum(np.count_nonzero(self.effects, axis=0), 1))
        self.shapes = rng.integers(3, size=self.size)
        self.centres, self.turns = rng.uniform(-0.7, 0.7, self.size), rng.uniform(2, 5, self.size)

    def polynomials(self, p):
        """The numerator and the monic denominator, for rows of parameters in [−1, 1]."""
        curves = [
            p,
            1 - 2 * ((p - self.centres) / (1 + abs(self.centres))) ** 2,
            np.sin(self.turns * (p - self.centres)),
        ]
        k, t1, t2, w, damping, ratio = np.exp(self.logs + np.choose(self.shapes, curves) @ self.effects).T
        one, z = np.ones_like(k), w * ratio
        numerator = np.stack([one, 0.1 * z, z * z], -1) * (k / (t1 * t2 * ratio**2))[..., None]
        lags = np.stack([one, 1 / t1 + 1 / t2, 1 / (t1 * t2)], -1)
        return numerator, product(lags, np.stack([one, 2 * damping * w, w * w], -1))

    def loop(self, **parameters):
        numerator, denominator = self.polynomials(np.array([list(parameters.values())]))
        A = np.vstack([-denominator[:, 1:], np.eye(3, 4)])
        process = A, np.eye(4, 1), np.hstack([[[0]], numerator])
        return hf.feedback_loop(process, hf.PID("PI") if self.kind == "PI" else hf.PID(tf=TF))

    def design(self):
        plant = hf.Uncertain(self.loop, **{f"p{i}": (-1, 1) for i in range(self.size)})
        goal = hf.Tracking("r", "y", 2 / BANDWIDTH / PEAK, 0, PEAK)
        return hf.design_controller(plant, objective=goal, workers=1)

    def values(self, gains, p):
        """The objective at each row of parameters; inf where the loop is unstable."""
        kp, ki, kd = (gains.get(name, 0.0) for name in ("kp", "ki", "kd"))
        top, bottom = np.array([kp * TF + kd, kp + ki * TF, ki]), np.array([TF, 1, 0])
        numerator, denominator = self.polynomials(p)
        closed = product(denominator, bottom)
        closed[:, 2:] += product(numerator, top)
        companion = np.tile(np.eye(6, k=-1), (len(p), 1, 1))
        companion[:, 0] = -closed[:, 1:] / closed[:, :1]
        poles = np.linalg.eigvals(companion)
        upper = np.take_along_axis(poles, poles.imag.argsort(axis=1)[:, -3:], axis=1)[..., None]
        beside = abs(upper.imag + upper.real * np.linspace(-3, 3.1, 17)).reshape(len(p), -1)
        omega = np.hstack(
            [np.tile(np.r_[1e-7, np.geomspace(1e-3, 100, 200), 1e6], (len(p), 1)), beside + 1e-9]
        )

        def heights(omega):
            s = 1j * omega
            error = value_at(denominator, s) * (TF * s + 1) / value_at(closed, s)
            return abs(error * (s + BANDWIDTH * PEAK)) / PEAK

        # The highest local maxima are bracketed by their neighbours, and the brackets are narrowed.
        omega.sort(axis=1)
        swept = heights(omega)
        tops = np.where(
            (swept[:, 1:-1] >= swept[:, :-2]) & (swept[:, 1:-1] > swept[:, 2:]), swept[:, 1:-1], 0
        )
        best = tops.argsort(axis=1)[:, -3:]
        low, high = (np.take_along_axis(omega, best + side, axis=1) for side in (0, 2))
        for _ in range(12):
            middle, step = (low + high) / 2, (high - low) * 1e-3
            rises = heights(middle + step) > heights(middle - step)
            low, high = np.where(rises, middle - step, low), np.where(rises, high, middle + step)
        peaks = np.maximum(swept.max(axis=1), heights((low + high) / 2).max(axis=1))
        return np.where(poles.real.max(axis=1) < 0, peaks, np.inf)


def product(first, second):
    result = np.zeros((len(first), first.shape[-1] + second.shape[-1] - 1))
    for i in range(second.shape[-1]):
        result[:, i : i + first.shape[-1]] += first * second[..., i, None]
    return result


def value_at(polynomials, s):
    total = np.zeros_like(s)
    for column in polynomials.T:
        total = total * s + column[:, None]
    return total


def main(count=100, first=0):
    ratios, agreement, seconds, inside = [], [], [], 0
    for seed in range(first, first + count):
        problem, began = Problem(seed), time.process_time()
        design = problem.design()
        seconds.append(time.process_time() - began)
        # Half the points are uniform. The others have about half their parameters at an end.
        p = np.random.default_rng(10_000 + seed).uniform(-1, 1, (POINTS, problem.size))
        p[::2] = (2 * p[::2]).clip(-1, 1)
        worst = np.array([list(design.worst_case.values())])
        values = problem.values(design.parameters["C"], np.vstack([worst, p])) / design.value
        ratios.append(values[1:].max())
        agreement.append(abs(values[0] - 1))
        inside += bool((abs(worst) < 1).any())
        print(
            f"seed {seed:3}  {problem.size} parameters  {problem.kind:3}  value {design.value:.5f}  "
            f"of which at the worst case {values[0]:.4f}, and in the sample {ratios[-1]:.4f}  "
            f"{len(design.uncertainty.scenarios):2} scenarios  {design.uncertainty.points:4} points  "
            f"{seconds[-1]:4.1f} s  {design.status}",
            flush=True,
        )
    ratios = np.array(ratios)
    print(
        f"{count} problems, {inside} with a worst case off the corners. The sample found "
        f"{np.isinf(ratios).sum()} unstable, {(ratios > 1.01).sum()} worse by 1% and "
        f"{(ratios > 1.001).sum()} by 0.1%; its largest ratio was {ratios.max():.4f}. "
        f"At the worst cases the check differs from the value by at most {max(agreement):.0e}. "
        f"A design took a median {np.median(seconds):.1f} s of CPU time."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
