"""Control the speed of a load on a flexible shaft, with a PI and a notch tuned together."""

import control
import matplotlib.pyplot as plt
import numpy as np

import hifoopy as hf

s = control.tf("s")
drive = 50 / (s + 2) * 300**2 / (s**2 + 6 * s + 300**2)  # the shaft rings at 300 rad/s

w1 = (s / 2 + 40) / (s + 0.4)  # a bandwidth of 40 rad/s, and a peak of S below 2
w2 = 0.3
plant = hf.mixed_sensitivity(drive, w1, w2)

alone = hf.design_controller(plant, structure=hf.PID("PI"))
design = hf.design_controller(plant, structure=hf.PID("PI") * hf.Notch(width=0.5))
print(f"A PI alone reaches {alone.value:.3f}.")
print(design)

figure, ax = plt.subplots()
omega = np.geomspace(1, 3000, 2000)
for label, each in (("PI", alone), ("PI and notch", design)):
    ax.loglog(omega, abs(drive(1j * omega) * each.controller(1j * omega)), label=label)
ax.axhline(1, color="grey", linewidth=0.5)
ax.set(xlabel="frequency (rad/s)", ylabel="gain", title="The open loop")
ax.legend()
figure.savefig("notch.png")
