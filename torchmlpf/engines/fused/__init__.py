"""The fused CPU engine: one Numba kernel, which calls the model as vectorised machine code.

`tracer` turns torch code into a `graph` of scalar operations, and `emit` compiles that to a
program for a block of particles. `programs` and `standard` list those programs, `kernel` is the
filter that calls them, and `driver` runs it.
"""
