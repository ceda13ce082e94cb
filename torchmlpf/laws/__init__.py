"""The laws of observations, starts and jumps: their densities, supports, tails and draws."""
