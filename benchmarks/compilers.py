"""Numba against Cython on one kernel: the largest gain of a modal form, over 40 frequencies.

    python benchmarks/compilers.py

It needs Cython, setuptools and a C compiler. Each start is a new process, and includes the imports.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

BODY = """
    top = 0.0
    for k in range(len(omega)):
        for i in range(len(poles)):
            x = 1j * omega[k] - poles[i]
            states[i] = B[i] * x.conjugate() * (1 / (x.real * x.real + x.imag * x.imag))
        square = 0.0
        for j in range(len(C)):
            y = 0j
            for i in range(len(poles)):
                y += C[j, i] * states[i]
            square += y.real * y.real + y.imag * y.imag
        top = square if square > top else top
    return top
"""
SOURCES = {
    "by_numba.py": "import numba\n@numba.njit(cache=True, error_model='numpy')\n"
    "def peak(omega, poles, B, C, states):" + BODY,
    "by_cython.pyx": "# cython: boundscheck=False, wraparound=False, cdivision=True\n"
    "def peak(double[::1] omega, double complex[::1] poles, double complex[::1] B,\n"
    "         double complex[:, ::1] C, double complex[::1] states):\n"
    "    cdef double complex x, y\n    cdef double top, square\n    cdef Py_ssize_t i, j, k" + BODY,
}
CALL = """
import timeit, numpy as np
from {} import peak
poles = -1 + 1j * np.arange(10)
arguments = np.geomspace(0.1, 100, 40), poles, poles + 2, np.outer(np.arange(4), poles), 0 * poles
peak(*arguments)
print(min(timeit.repeat(lambda: peak(*arguments), number={}, repeat=5)))
"""


def run(folder: str, *arguments: str) -> tuple[float, str]:
    began = time.perf_counter()
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, check=True, capture_output=True, text=True
    )
    return time.perf_counter() - began, result.stdout


def main() -> None:
    print("| Compiler | First start, s | Later starts, s | A call, µs |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for file, source in SOURCES.items():
            Path(folder, file).write_text(source)
            module = Path(file).stem
            built = run(folder, "-m", "Cython.Build.Cythonize", "-i", file)[0] if file.endswith("x") else 0.0
            first, later = (run(folder, "-c", CALL.format(module, 1))[0] for _ in range(2))
            call = float(run(folder, "-c", CALL.format(module, 2000))[1]) / 2000
            print(f"| {module[3:].title()} | {built + first:.1f} | {later:.2f} | {call * 1e6:.1f} |")


if __name__ == "__main__":
    main()
