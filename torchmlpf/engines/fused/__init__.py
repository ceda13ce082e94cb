"""The fused CPU engine: one Numba kernel, which calls the model as vectorised machine code.

`tracer` turns torch code into a `graph` of scalar operations, `emit` compiles that for a block of
particles, `programs` lists what is traced, `kernel` is the filter, and `driver` runs it on threads.
"""
