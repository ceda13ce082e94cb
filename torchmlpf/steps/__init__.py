"""One time step and its parts: schemes, noise, proposals and jumps, coupled across two levels."""
