"""Moments of the jump-adapted Euler scheme, by quadrature on the density of a Lévy measure."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad


@dataclass(frozen=True)
class Stable:
    """`scale (1 ± skew) exp(-decay |x|) |x|^(-1 - index)` for `0 < ±x ≤ cutoff`."""

    index: float
    scale: float = 1.0
    skew: float = 0.0
    cutoff: float = math.inf
    decay: float = 0.0

    def threshold(self, rate):
        """Untempered, the jumps from this size to the cutoff, or to `1 / decay`, have `rate`."""
        top = 1 / self.decay if self.decay else self.cutoff
        return (rate * self.index / (2 * self.scale) + top**-self.index) ** (-1 / self.index)

    def integral(self, f, rate):
        """Of `f` over the jumps that are kept at `rate`."""

        def integrand(log_x):
            x = math.exp(log_x)
            both = (1 + self.skew) * f(x) + (1 - self.skew) * f(-x)
            return self.scale * both * math.exp(-self.decay * x) * x**-self.index

        top = 60 / self.decay if self.decay else self.cutoff
        return quad(integrand, math.log(self.threshold(rate)), math.log(top), limit=200)[0]

    def moment(self, power, rate):
        return self.integral(lambda x: x**power, rate)


def squared_difference(measure, level, horizon):
    """The mean and the standard deviation of `(Y_fine - Y_coarse)²`, for `dY = Y dL` from 1.

    For a symmetric measure, `Y_fine` is `Y_coarse` times an independent product over small jumps.
    """
    fine, coarse = (
        horizon * np.array([measure.moment(power, rate) for power in (2, 4)])
        for rate in (2**level, 2 ** (level - 1))
    )
    two, four = fine - coarse
    mean = math.exp(coarse[0]) * math.expm1(two)
    ratio = math.expm1(6 * two + four) - 4 * math.expm1(3 * two) + 6 * math.expm1(two)
    return mean, math.sqrt(math.exp(6 * coarse[0] + coarse[1]) * ratio - mean**2)


def growth(measure, level, gaps, *, drift=0.0, sigma=0.0, step=1.0):
    """`E Y` and `E Y²` after each gap, `(T, 2)`, for `dY = Y (drift dt + sigma dW + dL)` from 1.

    Within a step, the first jump renews the scheme, which gives a Volterra equation.
    """
    rate, first, second = (measure.moment(power, 2**level / step) for power in range(3))
    slope = drift - first

    def across(h, nodes=400):
        s = np.linspace(0, h, nodes + 1)
        quiet = np.array([1 + slope * s, (1 + slope * s) ** 2 + sigma**2 * s])
        jumped = rate * quiet + [np.full_like(s, first), 2 * quiet[0] * first + second]
        quiet, kernel = quiet * np.exp(-rate * s), jumped * np.exp(-rate * s) * h / nodes
        m = np.ones_like(quiet)
        for i in range(1, nodes + 1):
            inner = (kernel[:, 1:i] * m[:, i - 1 : 0 : -1]).sum(1) + kernel[:, i] / 2
            m[:, i] = (quiet[:, i] + inner) / (1 - kernel[:, 0] / 2)
        return m[:, -1]

    counts = [math.ceil(gap / step - 1e-9) * 2**level for gap in gaps]
    factors = [
        across(gap / n) ** n if n else np.ones(2) for gap, n in zip(gaps, counts, strict=True)
    ]
    return np.cumprod(factors, 0)
