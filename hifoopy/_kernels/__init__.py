"""The search's inner loop, which Numba compiles. Nothing that is reported is computed here.

Kernels are written as plain loops over C-contiguous arrays. Array expressions, slice assignments and
`numpy.linalg` would each add seconds to the compilation. `fastmath` would let the answer depend on which
copy of a function the linker keeps, and so on whether it came from the cache.
"""
