"""One PID for a mass on a spring, of which the mass, the damping and the stiffness are known only roughly."""

import control

import hifoopy as hf

pid = hf.PID(bounds={"tf": (0.01, None)})
plant = hf.Uncertain(
    lambda m, c, k: hf.feedback_loop(control.tf(1, [m, c, k]), pid), m=(1.8, 4.2), c=(0.8, 1.2), k=(1.4, 2.6)
)
design = hf.design_controller(plant, objective=hf.Tracking("r", "y", 1))
print(design)
design.plot_goals().savefig("uncertain_spring.png")
