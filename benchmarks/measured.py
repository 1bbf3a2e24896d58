"""Designs on published measured responses, rescored on the samples with NumPy alone.

    python benchmarks/measured.py FOLDER [six2] [six4] [mirror] [disk] [motor]

FOLDER holds epfl_six_plants.npz, steering_mirror.npz, hdd_dual_stage.npz and two_mass_motor.npz.
"""

import argparse
import time
from pathlib import Path

import control
import numpy as np

import hifoopy as hf


def rescored(K, G, omega, w1, w2):
    """The peak of [w1 S; w2 K S] over the samples, which have frequency last."""
    z = np.exp(1j * omega * K.dt)
    k = np.moveaxis(K(z, squeeze=False), -1, 0)
    S = np.linalg.inv(np.eye(len(G)) + np.moveaxis(G, -1, 0) @ k)
    return np.linalg.svdvals(np.concatenate([w1(z)[:, None, None] * S, w2 * k @ S], axis=1)).max()


def radius(g, K):
    return abs(control.feedback(control.ss(g) * K, np.eye(g.noutputs)).poles()).max()


def designed(name, data, responses, fits, w1, w2, order, reference):
    dt = float(data["dt"])
    w1 = control.sample_system(w1, dt, "tustin")
    plants = [hf.mixed_sensitivity(hf.Measured(control.frd(G, data["omega"], dt)), w1, w2) for G in responses]
    began = time.process_time()
    design = hf.design_controller(plants, order, workers=1)
    seconds, K = time.process_time() - began, design.controller
    value = max(rescored(K, G, data["omega"], w1, w2) for G in responses)
    print(
        f"{name}, order {order}: {design.value:.5f}, rescored {value:.5f}, reference {reference}; spectral "
        f"radius with the fits {max(radius(g, K) for g in fits):.5f}; {design.evaluations} evaluations in "
        f"{seconds:.0f} s"
    )
    print(" ", design.message)


def six_plants(folder, order):
    data = np.load(folder / "epfl_six_plants.npz")
    fits = [control.tf(*pair, float(data["dt"])) for pair in zip(data["oe_num"], data["oe_den"], strict=True)]
    w1, reference = control.tf([0.505, 1.01], [1, 1e-5]), {2: 0.5657, 4: 0.5483}[order]
    designed("six plants", data, data["frf"][:, None, None], fits, w1, 1 / 1.5, order, reference)


def mirror(folder):
    data = np.load(folder / "steering_mirror.npz")
    fits = [control.ss(*(data[name][i] for name in "ABCD"), float(data["dt"])) for i in range(3)]
    designed(
        "mirror", data, data["frf"], fits, control.tf([0.5, 100 * np.pi], [1, 2 * np.pi]), 1.0, 3, 1.4728
    )


def disk(folder):
    data = np.load(path := folder / "hdd_dual_stage.npz")
    K = control.ss(*(data[f"K_{name}"] for name in "ABCD"), float(data["dt"]))
    loops = [hf.feedback_loop(hf.Measured(path, integrators=2, shape=(1, 2), index=i), 14) for i in range(9)]
    peaks = [goal.value for goal in hf.evaluate(loops, K, objective=hf.Hinf("r", "e")).goals]
    print(f"disk drive: the peak of S is {20 * np.log10(max(peaks)):.4f} dB, in case {np.argmax(peaks) + 1}")
    for factor in (1, 2, 2.5):
        design = hf.evaluate(loops[3], factor * K, objective=hf.Hinf("r", "e"))
        g = control.ss(data["A"][3], data["B"][3], data["C"][3], 0, K.dt)
        true = (abs(control.feedback(g * K * factor).poles()) >= 1).sum()
        counted = design.details["closed loop"]["unstable_poles"]
        print(f"  at {factor} times the gain: {counted} unstable poles, and {true} with the model")


def motor(folder):
    path = folder / "two_mass_motor.npz"
    try:
        hf.tune_pid(hf.Measured(path, shape=(1, 1), index=0))
    except ValueError as error:
        print("motor:", error)
    print(hf.tune_pid(hf.Measured(path, integrators=2, shape=(1, 1), index=0), ms=2))


CASES = {
    "six2": lambda folder: six_plants(folder, 2),
    "six4": lambda folder: six_plants(folder, 4),
    "mirror": mirror,
    "disk": disk,
    "motor": motor,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    arguments = parser.parse_args()
    for case in arguments.cases or CASES:
        CASES[case](arguments.folder)
