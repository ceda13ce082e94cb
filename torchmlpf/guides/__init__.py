"""Makes a proposal from the Gaussian approximation, and checks that it can be trusted."""
