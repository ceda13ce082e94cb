"""What a user sees: numbers, results and the progress bar."""

import math
import re

import pytest
import torch
from tqdm import tqdm

import torchmlpf as ml
from torchmlpf import tables
from torchmlpf.calls import progress

MODEL, DATA = ml.models.OrnsteinUhlenbeck(), ml.Observations([0.1, -0.3, 0.4], dt=0.5)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (-310.24567, 0.0123, "-310.246 ± 0.012"),
        (12345.6, 230.0, "12346 ± 230"),
        (1.2712e-12, 3.4e-14, "1.271e-12 ± 3.4e-14"),
        (1.23456789, None, "1.23457"),
        (2.0, 0.0, "2 ± 0"),
        (2.0, math.nan, "2 ± nan"),
        (-math.inf, 0.0, "-inf"),
        (torch.arange(4.0), None, "[0, 1, 2, ... of shape (4,)]"),
    ],
)
def test_digits_follow_the_standard_error(value, stderr, text):
    assert tables.with_error(value, stderr) == text


def test_columns_line_up():
    assert tables.table(["a", "long"], [[100, 1]]) == "  a  long\n100     1"


def test_a_printed_result_holds_its_own_numbers(engine):
    result = ml.multilevel_filter(
        MODEL, DATA, 2, [900, 300, 100], replicates=8, engine=engine, seed=0
    )
    text = str(result)
    value, stderr, bias = map(float, re.findall(r"[+-]?\d+\.\d+", text.splitlines()[0]))
    assert stderr == pytest.approx(float(result.stderr.log_likelihood), rel=0.05)
    assert value == pytest.approx(float(result.log_likelihood), abs=stderr / 10)
    assert bias == pytest.approx(float(result.bias.log_likelihood), abs=stderr / 10)
    rows = re.findall(r"^ +(\d) +(\d+) +(\S+) ±", text, re.M)
    assert [row[:2] for row in rows] == [("0", "900"), ("1", "300"), ("2", "100")]
    assert sum(float(row[2]) for row in rows) == pytest.approx(value, abs=stderr / 2)
    assert text.endswith(f"engine: {engine}")


def test_one_replicate_says_how_to_get_an_error_bar():
    result = ml.particle_filter(MODEL, DATA, 0, 100, seed=0)
    assert result.stderr is None and "pass replicates=" in str(result) and "±" not in str(result)


def test_a_batch_prints_briefly():
    params = {"theta": torch.linspace(0.5, 2, 50)}
    result = ml.multilevel_filter(MODEL, DATA, 2, 100, params=params, replicates=2, seed=0)
    assert "(50,)" in str(result) and len(str(result).splitlines()) < 25


def test_a_result_says_why_it_was_not_fused():
    model = ml.models.NLM(theta=torch.nn.Parameter(torch.tensor(1.0)))
    result = ml.particle_filter(model, DATA, 0, 100, lag=1, seed=0)
    assert re.search("engine: torch .*gradient", str(result))


@pytest.fixture
def bars(monkeypatch):
    """The bars that are made, shown at once and with their positions recorded."""
    made = []

    class Recorded(tqdm):
        def __init__(self, **options):
            super().__init__(**{**options, "delay": 0, "mininterval": 0, "disable": False})
            self.positions, self.totals, self.lines = [], [], []
            made.append(self)

        def update(self, n):
            super().update(n)
            self.positions.append(self.n)
            self.totals.append(self.total)
            self.lines.append(str(self))

    monkeypatch.setattr(progress, "tqdm", Recorded)
    return made


@pytest.mark.parametrize("sizes", [{"levels": 2, "particles": 100}, {"rmse": 0.2}])
def test_one_bar_rises_to_the_cost(engine, bars, capsys, sizes):
    result = ml.multilevel_filter(MODEL, DATA, engine=engine, seed=0, **sizes)
    (bar,) = bars
    assert bar.positions == sorted(bar.positions) and len(set(bar.positions)) >= 3
    assert bar.n == pytest.approx(result.cost) == bar.total
    shown = capsys.readouterr()
    assert "steps" in shown.err and not shown.out and bar.disable, "it is on stderr, and closed"


def test_a_request_shows_no_total_in_its_pilot_and_then_one_that_stays(bars):
    result = ml.multilevel_filter(MODEL, DATA, rmse=0.002, proposal="bootstrap", seed=0)
    (bar,) = bars
    first = bar.totals.count(None)
    assert first > 2 and None not in bar.totals[first:] and "pilot" in bar.lines[0]
    assert re.search(r"<\d\d:\d\d", bar.lines[-1]) and "pilot" not in bar.lines[-1]
    assert len(set(bar.totals[first:])) <= 2 and result.cost / 1.6 < bar.totals[first]


def test_no_bar_when_it_is_turned_off(bars):
    ml.particle_filter(MODEL, DATA, 0, 100, progress=False, seed=0)
    assert not bars


def test_a_warning_points_at_the_caller_of_a_module():
    likelihood = ml.Likelihood(MODEL, level=0, particles=100)
    with pytest.warns(ml.FilterWarning) as caught:
        likelihood(ml.Observations(torch.tensor([1e30]), dt=1.0))
    assert caught[0].filename == __file__
