"""A PID whose true step response overshoots little and settles in time, with a bounded control."""

import control
import matplotlib.pyplot as plt
import numpy as np

import hifoopy as hf

s = control.tf("s")
process = 1 / (s + 1) ** 3
design = hf.design_controller(
    hf.feedback_loop(process, hf.PID(tf=0.1)),
    objective=[
        hf.StepEnvelope("r", "y", overshoot=5, settling_time=5),
        hf.StepEnvelope("r", "u", peak=15),
    ],
)
print(design)

control.step_response(design.transfer("r", ["y", "u"]), np.linspace(0, 12, 1201)).plot(title="Set-point step")
plt.savefig("step_envelope.png")
