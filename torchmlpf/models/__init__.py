"""Ready-made models, each as short as a user's own."""

from .datasets import treasury_bill_rates
from .diffusions import CIR, NLM, GeometricBrownianMotion, Langevin, OrnsteinUhlenbeck

__all__ = [
    "CIR",
    "NLM",
    "GeometricBrownianMotion",
    "Langevin",
    "OrnsteinUhlenbeck",
    "treasury_bill_rates",
]
