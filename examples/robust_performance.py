"""A PI for an unstable process whose model is 25% wrong at low frequencies, and 400% at high ones."""

import control

import hifoopy as hf

s = control.tf("s")
g, weight, bound = 1 / (s - 1), 0.25 * (s / 2 + 1) / (s / 32 + 1), (s + 0.006) / (s / 4 + 0.6)
loop = hf.feedback_loop(g, hf.PID("PI"), input_uncertainty=weight)
design = hf.design_controller(loop, objective=hf.Sensitivity("y", bound))
print(design)
design.plot_goals().savefig("robust_performance.png")

# The worst process that the model allows, as a system to simulate with.
worst = g * (1 + weight * design.details["sensitivity at y"]["worst_perturbation"]["u"])
