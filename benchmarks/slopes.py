"""Cost against mean square error, and the slope of one on the other."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curve:
    """One method on one problem, with an entry for each finest level.

    Attributes:
        cost: of one run, on average.
        squares: `(levels, trials)`, the squared errors of independent trials.
    """

    cost: np.ndarray
    squares: np.ndarray

    @staticmethod
    def of(points: list[tuple[float, np.ndarray]]) -> Curve:
        return Curve(*map(np.array, zip(*points, strict=True)))

    @property
    def mse(self) -> np.ndarray:
        return self.squares.mean(1)

    def _lines(self) -> np.ndarray:
        """Log MSE on log cost, as the noise is in the MSE: as measured, and then resampled."""
        trials = self.squares.shape[1]
        picks = np.random.default_rng(0).integers(trials, size=(400, trials))
        mse = np.column_stack([self.mse, self.squares[:, picks].mean(-1)])
        return np.polyfit(np.log(self.cost), np.log(mse), 1)

    def slope(self) -> tuple[float, float]:
        """Of log cost on log MSE, with its standard error."""
        gain = self._lines()[0]
        return 1 / gain[0], gain[1:].std() / gain[0] ** 2

    def log_cost(self, mse: float) -> tuple[float, float]:
        """On the fitted line, with its standard error."""
        gain, offset = self._lines()
        fitted = (math.log(mse) - offset) / gain
        return fitted[0], fitted[1:].std()
