"""Published problems with uncertain dynamics. Each gives a diagram for a controller, and its goal."""

import control
import numpy as np

import hifoopy as hf

s = control.tf("s")
WEIGHTS = {
    "unstable_lag": 0.25 * (s / 2 + 1) / (s / 32 + 1),
    "distillation": (s + 0.2) / (0.5 * s + 1),
    "aircraft": (0.25 * s + 0.05) / (0.125 * s + 1),
}
BOUNDS = {"unstable_lag": (s + 0.006) / (s / 4 + 0.6), "distillation": (10 * s + 1e-5) / (0.5 * (10 * s + 1))}


def unstable_lag(controller):
    loop = hf.feedback_loop(1 / (s - 1), controller, input_uncertainty=WEIGHTS["unstable_lag"])
    return loop, hf.Sensitivity("y", BOUNDS["unstable_lag"])


def distillation(controller):
    """Skogestad and Postlethwaite, Multivariable Feedback Control."""
    g = control.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    loop = hf.feedback_loop(g, controller, input_uncertainty=WEIGHTS["distillation"])
    return loop, hf.Sensitivity("y", BOUNDS["distillation"])


def aircraft(controller):
    """The lateral motion in Mackenroth, Robust Control Systems."""
    A = [[-0.0869, 0, 0.039, -1], [-4.424, -1.184, 0, 0.335], [0, 1, 0, 0], [2.148, -0.021, 0, -0.228]]
    B = [[0.0869, 0, 0.0223, 0], [4.424, 1.184, 0.547, 2.12], [0, -1, 0, 0], [-2.148, 0.021, -1.169, 0.065]]
    states = ["beta", "p", "phi", "r"]
    actuator = [[0, 1], [-1600, -56]], [[0], [1600]], np.eye(2), 0
    error, rate = (s + 1.5) / (1.5 * s + 0.015), (s + 1.5) / (10 * s + 20)

    def block(system, inputs, outputs):
        return control.ss(control.ss(system), inputs=inputs, outputs=outputs)

    blocks = [
        block(control.ss(A, B, np.eye(4), 0), ["gust[0]", "gust[1]", "angle[0]", "angle[1]"], states),
        hf.UncertainDynamics(WEIGHTS["aircraft"], "u", "du", diagonal=True),
        control.summing_junction(["u", "du"], "demand", dimension=2),
        block(2.25 / (s**2 + 2.1 * s + 2.25), "command", "model"),
        control.summing_junction(["phi", "-model"], "miss"),
        hf.Tunable("K", controller, "y", "u"),
    ]
    blocks += [block(control.ss(*actuator), f"demand[{i}]", [f"angle[{i}]", f"rate[{i}]"]) for i in range(2)]
    for i, signal in enumerate(["command", *states]):
        blocks.append(block(0.0005 * (50 * s + 1) / (s + 1), f"noise[{i}]", f"n[{i}]"))
        blocks.append(control.summing_junction([signal, f"n[{i}]"], f"y[{i}]"))
    weighted = {"miss": error, "beta": error, "p": rate, "r": rate}
    weighted |= {
        f"{name}[{i}]": control.tf(1, size) for name, size in (("u", 20), ("rate", 60)) for i in range(2)
    }
    blocks += [block(weight, signal, f"z[{i}]") for i, (signal, weight) in enumerate(weighted.items())]
    return hf.Diagram(blocks), hf.Hinf(["command", "noise", "gust"], "z")
