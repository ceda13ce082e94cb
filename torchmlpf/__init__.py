"""Multilevel particle filters for PyTorch."""

import sys

from . import models, stored
from .data.covariate import Covariate
from .data.events import Events
from .data.observations import Observations
from .data.paths import ObservedPath
from .errors import BudgetError, DivergenceError, FilterWarning, NotFusable, RankError
from .filters.barrier.call import barrier_option
from .filters.convergence import convergence
from .filters.ensemble.calls import enkf, multilevel_enkf
from .filters.expectation import expectation
from .filters.likelihood import Likelihood
from .filters.online.filter import OnlineFilter
from .filters.particle import multilevel_filter, particle_filter
from .filters.simulation import simulate
from .filters.smoothing.entry import smooth
from .filters.unbiased.call import unbiased_filter
from .inference.checking.checker import check_fit
from .inference.maximum import fit
from .inference.mcmc.calls import multilevel_pmmh, pmmh
from .laws.censored import Censored
from .laws.exact import Exact
from .laws.measures import CompoundPoisson, LevyMeasure, TemperedStable, TruncatedStable
from .model import Diffusion, LevySDE
from .models.adapter import from_torchsde
from .results.filtering import FilterResult
from .results.signed import Signed

__all__ = [
    "BudgetError",
    "Censored",
    "CompoundPoisson",
    "Covariate",
    "Diffusion",
    "DivergenceError",
    "Events",
    "Exact",
    "FilterResult",
    "FilterWarning",
    "LevyMeasure",
    "LevySDE",
    "Likelihood",
    "NotFusable",
    "Observations",
    "ObservedPath",
    "OnlineFilter",
    "RankError",
    "Signed",
    "TemperedStable",
    "TruncatedStable",
    "barrier_option",
    "check_fit",
    "convergence",
    "enkf",
    "expectation",
    "fit",
    "from_torchsde",
    "models",
    "multilevel_enkf",
    "multilevel_filter",
    "multilevel_pmmh",
    "particle_filter",
    "pmmh",
    "simulate",
    "smooth",
    "unbiased_filter",
]

stored.register(sys.modules[__name__], models)
