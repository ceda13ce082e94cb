"""What is read off the particles of a run: smoothed moments, quantiles and whole paths."""
