"""Running one rung. Nothing above this layer knows which engine did it."""
