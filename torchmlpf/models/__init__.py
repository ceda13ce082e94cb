"""These models are ready to use, and each is written as a user would write it."""

from .datasets import treasury_bill_rates
from .diffusions import CIR, NLM, GeometricBrownianMotion, Langevin, OrnsteinUhlenbeck
from .jumps import Merton, StableExponential
from .lorenz import Lorenz63, Lorenz96

__all__ = [
    "CIR",
    "NLM",
    "GeometricBrownianMotion",
    "Langevin",
    "Lorenz63",
    "Lorenz96",
    "Merton",
    "OrnsteinUhlenbeck",
    "StableExponential",
    "treasury_bill_rates",
]
