"""Track a room's temperature from a thermometer that is late, drops readings and sometimes lies.

The heater's schedule is a covariate. The filter takes one reading at a time, refuses the wild
ones, is saved and restored halfway, and ends with a forecast.
"""

import argparse
import copy
import tempfile
import warnings
from pathlib import Path

import torch
from torch.distributions import Normal

import torchmlpf as ml

HOURS = torch.arange(24 * 8)


class Room(ml.Diffusion):
    leak, outside, power, sigma = 0.3, 12.0, 3.0, 0.4
    heater = ml.Covariate(HOURS, (HOURS % 24 >= 6) & (HOURS % 24 < 18), interpolation="previous")

    def initial(self):
        return Normal(torch.tensor([15.0]), 1.0)

    def drift(self, t, x):
        return self.leak * (self.outside - x) + self.power * self.heater(t)

    def diffusion(self, t, x):
        return self.sigma

    def observation(self, t, x):
        return Normal(x, 0.6)


def record(count):
    """Uneven times, the true temperatures, and what the thermometer said."""
    generator = torch.Generator().manual_seed(0)
    times = (0.2 + 0.6 * torch.rand(count, generator=generator, dtype=torch.float64)).cumsum(0)
    path = ml.simulate(Room(), times, level=5, seed=0)
    readings = path.observations[:, 0].float()
    readings[torch.rand(count, generator=generator) < 0.1] = torch.nan
    readings[count // 3] = 85.0
    return times.tolist(), path.states[:, 0].tolist(), readings.tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short stream")
    parser.add_argument("--plot", metavar="FILE", help="write a figure there")
    options = parser.parse_args()
    times, truths, readings = record(12 if options.quick else 150)
    settings = {
        "levels": range(1, 4),
        "particles": 1000,
        "replicates": 8,
        "step": 0.5,
        "coupling": "sorted",
        "quantiles": [0.05, 0.95],
    }

    online, bands = ml.OnlineFilter(Room(), seed=1, **settings), []
    for row, (t, y) in enumerate(zip(times, readings, strict=True)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ml.FilterWarning)
                online.update(t, y)
        except ml.FilterWarning:
            print(f"hour {t:.1f}: refused a reading of {y:.1f}")
            online.update(t, None)
        bands.append(online.quantiles[:, 0].tolist())
        if row == len(times) // 2:
            with tempfile.TemporaryDirectory() as folder:
                file = Path(folder, "room.pt")
                torch.save(online.state_dict(), file)
                online = ml.OnlineFilter(Room(), **settings)
                online.load_state_dict(torch.load(file, weights_only=True))
                print(f"hour {t:.1f}: restored from a file of {file.stat().st_size:,} bytes")
    print(online)
    inside = sum(low <= x <= high for x, (low, high) in zip(truths, bands, strict=True))
    print(f"the 90% band held the true temperature at {inside} of {len(times)} times")

    ahead, later = copy.copy(online), [online.time + hour for hour in range(1, 7)]
    for t in later:
        ahead.update(t, None)
        bands.append(ahead.quantiles[:, 0].tolist())
    print(
        f"in six hours: {ahead.mean.item():.1f} degrees ({bands[-1][0]:.1f} to {bands[-1][1]:.1f})"
    )

    if options.plot:
        from matplotlib import pyplot

        figure, panel = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
        lows, highs = zip(*bands, strict=True)
        panel.fill_between(times + later, lows, highs, alpha=0.3, linewidth=0, label="90% band")
        panel.plot(times, truths, "C3--", linewidth=0.8, label="truth")
        panel.plot(times, readings, "k.", markersize=3, label="readings")
        panel.axvspan(times[-1], later[-1], color="0.93", zorder=0, label="forecast")
        panel.set(xlabel="hour", ylabel="degrees", ylim=(min(lows) - 2, max(highs) + 2))
        panel.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
        figure.savefig(options.plot)


if __name__ == "__main__":
    main()
