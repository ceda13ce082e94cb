"""Rungs and contexts for the tests that go below the public calls."""

from torchmlpf.calls.call import Call
from torchmlpf.calls.options import Options
from torchmlpf.calls.runner import Runner
from torchmlpf.engines.rung import Rung
from torchmlpf.resampling.resampler import COUPLINGS, RESAMPLINGS, Resampler
from torchmlpf.steps.schemes import SCHEMES
from torchmlpf.steps.step import Step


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


def runner_for(problem, engine="auto"):
    return Runner.of(Call(Options(engine=engine)), problem)
