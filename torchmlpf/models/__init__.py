"""These models are ready to use, and each is written as a user would write it."""

from .biology import SIR, FitzHughNagumo, LotkaVolterra, OralDose
from .datasets import treasury_bill_rates
from .diffusions import CIR, NLM, GeometricBrownianMotion, Heston, Langevin, OrnsteinUhlenbeck
from .jumps import Merton, StableExponential
from .lorenz import Lorenz63, Lorenz96

__all__ = [
    "CIR",
    "NLM",
    "SIR",
    "FitzHughNagumo",
    "GeometricBrownianMotion",
    "Heston",
    "Langevin",
    "Lorenz63",
    "Lorenz96",
    "LotkaVolterra",
    "Merton",
    "OralDose",
    "OrnsteinUhlenbeck",
    "StableExponential",
    "treasury_bill_rates",
]
