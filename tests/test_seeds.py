import torch
from scipy import stats
from torch.distributions import Normal

import torchmlpf as ml
from torchmlpf import seeds


class Spread(ml.models.OrnsteinUhlenbeck):
    def initial(self):
        return Normal(0.0, 1.0)


def test_a_seed_fixes_the_result_and_leaves_the_global_generator_alone(engine, device):
    data = ml.Observations(torch.zeros(5, device=device), dt=0.5)
    before = torch.get_rng_state()
    first, again, other = (
        ml.multilevel_filter(Spread(), data, 1, 50, engine=engine, seed=seed).mean
        for seed in (1, 1, 2**32 + 1)
    )
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_without_a_seed_the_global_generator_governs(engine, device):
    data = ml.Observations(torch.zeros(5, device=device), dt=0.5)
    results = []
    with torch.random.fork_rng():
        for _ in range(2):
            torch.manual_seed(3)
            results += [ml.particle_filter(Spread(), data, 0, 50, engine=engine).mean for _ in "ab"]
    assert torch.equal(results[0], results[2]) and not torch.equal(results[0], results[1])


def test_derived_seeds_differ_by_seed_name_and_order():
    derived = [seeds.derive(a, b, c) for a in range(12) for b in range(12) for c in (1, 11, "x")]
    assert len(set(derived)) == len(derived)
    assert 2**62 < max(derived) < 2**63


def test_seeds_that_share_their_low_32_bits_give_unrelated_streams():
    cpu, draws = torch.device("cpu"), []
    for seed in (7, 7 + 2**32, 7 + 2**62):
        draws.append(torch.randn(20_000, generator=seeds.generator(seed, cpu)))
        with seeds.borrowed(seed, cpu):
            assert torch.equal(torch.randn(20_000), draws[-1])
    assert (torch.corrcoef(torch.stack(draws)) - torch.eye(3)).abs().max() < 4.5 / 20_000**0.5
    assert stats.kstest(draws[2].numpy(), "norm").pvalue > 1e-4
