"""Stabilise a plate that heats itself, from a model of 2,500 states, with two heaters and two sensors."""

import numpy as np
import scipy.sparse as sp

import hifoopy as hf

n = 50
line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
A = sp.kronsum(line, line) + 22 * sp.eye_array(n * n)  # conduction removes only 2π² ≈ 19.7
x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0, 1, n + 2)[1:-1]] * 2))


def patch(x0, y0):
    return 1.0 * ((abs(x - x0) < 0.1) & (abs(y - y0) < 0.1))


B = 50 * np.column_stack([patch(0.3, 0.3), patch(0.7, 0.6)])
C = np.array([patch(0.3, 0.5), patch(0.7, 0.4)]) / 100

# Heat may disturb every node; every temperature counts, and so does the heaters' power.
plant = hf.SparsePlant(
    A, B, C, B1=sp.eye_array(n * n), C1=sp.eye_array(n * n + 2, n * n), D12=10 * np.eye(n * n + 2, 2, -n * n)
)
print(f"open-loop abscissa {hf.spectral_abscissa(plant):.4f}")
design = hf.design_controller(plant)
print(design)
design.plot().savefig("heated_plate.png")
