"""Rungs and contexts for the tests that go below the public calls."""

from torchmlpf.engines.context import Context
from torchmlpf.engines.options import Options
from torchmlpf.engines.rung import Rung
from torchmlpf.resampling.resampler import COUPLINGS, RESAMPLINGS, Resampler
from torchmlpf.sde.schemes import SCHEMES
from torchmlpf.sde.step import Step


def make_rung(
    level,
    particles,
    replicates=1,
    coupled=False,
    *,
    scheme="euler",
    resampling="systematic",
    coupling="maximal",
    ess_threshold=0.5,
    joint=None,
    discount=1.0,
):
    resampler = Resampler(RESAMPLINGS[resampling], COUPLINGS[coupling], ess_threshold, joint)
    return Rung(Step(SCHEMES[scheme]), resampler, level, particles, replicates, coupled, discount)


def context_for(problem, engine="auto"):
    context = Context(Options(engine=engine))
    context.use(problem)
    return context
