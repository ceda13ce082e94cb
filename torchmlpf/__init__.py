"""Multilevel particle filters for PyTorch."""

from . import models
from .covariate import Covariate
from .data import Observations, ObservedPath
from .errors import BudgetError, DivergenceError, FilterWarning, NotFusable
from .filters.convergence import convergence
from .filters.expectation import expectation
from .filters.multilevel import multilevel_filter
from .filters.particle import particle_filter
from .filters.simulation import simulate
from .model import Diffusion, LevySDE
from .results import FilterResult
from .sde.measures import CompoundPoisson, LevyMeasure, TemperedStable, TruncatedStable
from .signed import Signed

__all__ = [
    "BudgetError",
    "CompoundPoisson",
    "Covariate",
    "Diffusion",
    "DivergenceError",
    "FilterResult",
    "FilterWarning",
    "LevyMeasure",
    "LevySDE",
    "NotFusable",
    "Observations",
    "ObservedPath",
    "Signed",
    "TemperedStable",
    "TruncatedStable",
    "convergence",
    "expectation",
    "models",
    "multilevel_filter",
    "particle_filter",
    "simulate",
]
