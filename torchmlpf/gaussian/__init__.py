"""Fits a Gaussian approximation to the hidden path, by linearising the model around it."""
