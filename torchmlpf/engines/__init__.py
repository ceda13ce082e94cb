"""Running rungs: the context of a call, the tensor engine and the fused engine."""
