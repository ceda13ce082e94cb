"""The fused CPU engine: one Numba kernel, which calls the model as vectorised machine code.

`programs` traces the model's functions and has `compiler` turn each into a *program*, a loop over
a block of particles. `kernel` is the filter that calls those programs, and `job` runs it.
"""
