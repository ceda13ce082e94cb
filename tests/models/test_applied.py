"""The epidemic, ecological, neural, financial and drug models, against their own equations."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchmlpf as ml
from tests.checks import assert_rejects, assert_within

M = ml.models
ODES = {
    "SIR": (
        M.SIR(population=2e12, infected=5e9),  # So many people have next to no noise.
        [2e12 - 5e9, 5e9, 0],
        lambda t, x: np.array([-1, 1, 1]) * 1.4 * x[0] * x[1] / 2e12 - [0, 0.8 * x[1], 0],
    ),
    "LotkaVolterra": (
        M.LotkaVolterra(sigma=0),
        [30, 4],
        lambda t, x: [x[0] * (0.55 - 0.028 * x[1]), x[1] * (0.024 * x[0] - 0.8)],
    ),
    "FitzHughNagumo": (
        M.FitzHughNagumo(sigma=0, u0=-1),  # from where it fires
        [-0.9, -1],
        lambda t, x: [(x[0] - x[0] ** 3 - x[1]) / 0.1, 1.5 * x[0] - x[1] + 0.8],
    ),
}


def assert_moments(draws, mean, covariance):
    """Hold draws `(n, k)` to their mean and their covariance, in standard errors."""
    centred = draws.double() - torch.tensor(mean)
    products = centred[:, :, None] * centred[:, None]
    for values, exact in ((centred, 0), (products, covariance)):
        assert_within(values.mean(0), exact, values.std(0) / len(values) ** 0.5, slack=1e-6)


@pytest.mark.parametrize("name", ODES)
def test_without_noise_a_model_solves_its_ode(name):
    (model, start, rates), times = ODES[name], [1.0, 2.0, 3.0]
    exact = integrate.solve_ivp(rates, (0, 3), start, t_eval=times, rtol=1e-9).y.T
    found = ml.simulate(model, times, 13, engine="fused", dtype=torch.float64, seed=0).states
    if name == "SIR":
        exact[:, 2] = np.diff(exact[:, 2], prepend=0)
    np.testing.assert_allclose(found.exp() if name == "LotkaVolterra" else found, exact, rtol=3e-3)


@pytest.mark.parametrize(
    ("model", "mean", "covariance"),
    [
        (  # 30 infections and 40 recoveries are expected, and a row has the mean 9 + 45 + 0.1.
            M.SIR(beta=1.2, population=200, infected=100, counted=0.5),
            [70, 90, 30, 54.1],
            [[30, -30, -30, -24], [-30, 70, 30, 44], [-30, 30, 30, 24], [-24, 44, 24, 83.3]],
        ),
        (
            M.LotkaVolterra(),
            np.tile(np.log([30, 4]) + np.array([0.219, -0.04]), 2),
            np.kron(0.15**2 / 2 + np.diag([0, 0.1**2]), np.eye(2)),
        ),
        (
            M.FitzHughNagumo(),
            [0.745, -0.525, 0.745],
            np.diag([0, 0.3**2 / 2, 0.02**2]),
        ),
    ],
    ids=["SIR", "LotkaVolterra", "FitzHughNagumo"],
)
def test_one_step_and_its_row_have_the_right_moments(model, mean, covariance):
    run = ml.simulate(model, [0.5], 0, replicates=20000, engine="torch", seed=0)
    assert_moments(torch.cat([run.states, run.observations], -1)[:, 0], mean, covariance)


def test_an_epidemic_that_dies_out_keeps_a_finite_gradient():
    beta = torch.nn.Parameter(torch.tensor(1.4))
    data = ml.Observations([0, 1, 0], dt=1.0)
    result = ml.particle_filter(M.SIR(beta=beta, infected=1), data, 1, 100, seed=0)
    result.log_likelihood.backward()
    assert (result.cloud.fine[..., 1] < 0).any() and beta.grad.isfinite()


def test_heston_has_the_moments_of_its_linear_equations():
    mu, kappa, theta, xi, rho, v0 = 0.05, 2.0, 0.04, 0.3, -0.7, 0.09

    def rates(t, m):
        _, v, _, xv, vv = m
        spread = [v - xv, rho * xi * v - kappa * xv - vv / 2, xi**2 * v - 2 * kappa * vv]
        return [mu - v / 2, kappa * (theta - v), *spread]

    x, v, xx, xv, vv = integrate.solve_ivp(rates, (0, 0.5), [0, v0, 0, 0, 0], rtol=1e-9).y[:, -1]
    run = ml.simulate(M.Heston(v0=v0), [0.5], 9, replicates=40000, engine="fused", seed=0)
    assert_moments(run.states[:, 0], [x, v], [[xx, xv], [xv, vv]])
    assert_moments(run.observations[:, 0] - run.states[:, 0, :1], [0.0], 0.002**2)


def test_two_oral_doses_against_quadrature():
    times, values = np.array([1.0, 3.0, 5.0, 8.0]), np.array([6.0, 7.5, 9.0, 8.0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    ka = np.exp(0.466 + 0.644 * nodes)[:, None, None]
    ke, cl = np.exp(-2.455), np.exp(-3.227 + 0.167 * nodes)[:, None]

    def exact(doses):
        waits = [((times - when).clip(0), dose) for when, dose in doses]
        curve = sum(dose * (np.exp(-ke * s) - np.exp(-ka * s)) for s, dose in waits)
        density = stats.norm.pdf(values, curve * ka * ke / (cl * (ka - ke)), 0.709).prod(-1)
        return np.log(weights @ density @ weights / (2 * np.pi))

    data = ml.Observations(values, times, t0=0, step=1, events=ml.Events([0, 4.3], [4.0, 2.0]))
    result = ml.particle_filter(M.OralDose(), data, 8, 1000, replicates=16, engine="fused", seed=0)
    found, stderr = result.log_likelihood, result.stderr.log_likelihood
    assert_within(found, exact([(0, 4), (4.3, 2)]), stderr, slack=0.005)
    assert_rejects(found, exact([(0, 4), (5, 2)]), stderr)
