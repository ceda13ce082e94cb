"""Brings the state of an unpickled object up to date. The objects that it holds already are."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..calls.options import Options
from ..data.grid import TimeGrid
from ..filters.online.schedule import Timetable
from ..filters.unbiased.result import level_columns, level_sum
from ..multilevel.rates import Order
from ..multilevel.telescope import Telescope, Term
from ..resampling.resampler import COUPLINGS, RESAMPLINGS, Resampler
from ..results.layout import Layout
from ..seeds import ShortSeed
from ..steps.proposals import PROPOSALS
from ..steps.proposals.guided import MYOPIC
from ..steps.schemes import SCHEMES
from ..steps.step import INDEPENDENT, LATTICE, Step

State = dict[str, Any]


def migrated(name: str, state: State) -> State:
    """Return the state for today's class of this name, given that of any release."""
    if name in ("Step", "Resampler"):
        return {field: _shared(part) for field, part in state.items()}
    added = _since_b6f99c5(name, state)
    if added and isinstance(state.get("_data"), list):
        added["_data"] = tuple(state["_data"])
    return state | added


def _shared(part: Any) -> Any:
    """Return the library's own part of a step or way of resampling, as `is` compares those."""
    tables = SCHEMES, PROPOSALS, RESAMPLINGS, COUPLINGS
    marks = "__class__", "name", "looks_ahead"
    for own in (MYOPIC, INDEPENDENT, LATTICE, *(p for table in tables for p in table.values())):
        if all(getattr(own, mark, None) == getattr(part, mark, None) for mark in marks):
            return own
    return part


def _since_b6f99c5(name: str, state: State) -> State:
    """Return the fields that an object of release b6f99c5 lacks, and take out those that went."""
    pop = state.pop
    match name:
        case "Likelihood" if "proposal" not in state:
            return {"proposal": None}
        case "Posterior" if "proposal" not in state:
            return {"proposal": "bootstrap"}
        case "EnsembleResult" if "_total" not in state:
            return {"_names": None, "_total": None}
        case "_Source" if "track" in state:
            pieces = tuple((size, ShortSeed(seed)) for size, seed in state["track"].pieces)
            return {"run": replace(pop("track"), pieces=pieces), "memory": pop("limits").memory}
        case "Dynamics" if "rests" in state:
            del state["refusals"]
            return {"pure_jump": pop("rests")}
        case "Series" if "steps" in state:
            times = state["times"]
            return {"grid": TimeGrid(times, pop("steps"), np.arange(times.shape[1])), "params": {}}
        case "Rung" if "lattice" in state:
            step = Step(SCHEMES[pop("scheme")], noise=LATTICE if pop("lattice") else INDEPENDENT)
            methods = RESAMPLINGS[pop("resampling")], COUPLINGS[pop("coupling")]
            resampler = Resampler(*methods, pop("ess_threshold"), pop("joint"))
            return {"step": step, "resampler": resampler}
        case "OnlineFilter" if "_options" not in state:
            pop("_result", None)
            own = {n: pop(f"_{n}") for n in ("functional", "params", "dtype", "budget", "memory")}
            own |= {"engine": "torch", "quantiles": state["_rungs"][0].quantiles or None}
            options = Options.of(state["_settings"] | own)
            return {"_options": options, "_schedule": Timetable.of(None)}
        case "Estimate" if "_telescope" not in state:
            rungs = zip(state["levels"], state["contributions"], strict=True)
            return {"_telescope": _sum([Term(level, part, None) for level, part in rungs])}
        case "_Details" if "batch" in state:
            layout = Layout(pop("batch"), pop("dtype"))
            return {"layout": layout, "factors": (1.0,) * len(state["runs"])}
        case "_Samples" if "batch" in state:  # Its `on_grid` stays, for the result to read.
            return {"layout": Layout(pop("batch"), pop("rungs").mean.dtype)}
        case "UnbiasedResult" if "_columns" not in state:
            sums, on_grid = state["_details"].sums, state["_details"].on_grid
            scatters = [sums.likelihood_scatter(tally) for tally in sums.tallies]
            order = Order(finest=state["max_level"] if on_grid else None)
            total = level_sum(sums.draw, scatters, order)
            return {"_telescope": total, "_columns": level_columns(sums)}
        case "FilterResult" if "_lattice" in state:
            return {
                "proposal": "bootstrap",
                "_remarks": (LATTICE.name,) * pop("_lattice"),
                "_telescope": state.get("_telescope") or _sum(list(map(_term, state["levels"]))),
                **dict.fromkeys(("_names", "_total", "_declined")),
            }
    return {}


def _term(rung: Any) -> Term:
    """Return what a `Level` adds to the log-likelihood."""
    value = rung.fine.log_likelihood - (rung.coarse.log_likelihood if rung.coarse else 0)
    variance = rung.stderr and rung.stderr.log_likelihood.flatten().square()
    return Term(rung.level, value.flatten(), variance)


def _sum(terms: list[Term]) -> Telescope:
    return Telescope(terms, (), Order(), None)
