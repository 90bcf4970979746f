"""Figures over the state space, of made-up solutions."""

from itertools import pairwise

import numpy as np
import pytest

import jaxfish as jf
from jaxfish.control.problems.labels import labels_of
from jaxfish.plot.style import COLOURS
from tests.plot.looks import legend_of, pixels_of

MODEL = jf.models.CapelinCodHerring()
GRID = jf.Grid.uniform([0.0] * 3, [10000.0, 6000.0, 8000.0], [41] * 3)
CAPELIN, COD, _ = np.meshgrid(*GRID.axes, indexing="ij")


def solution(value=COD, catch=COD, grid=GRID):
    tables = value, np.stack([catch, catch], axis=-1), value
    functions = (jf.GridFunction(grid, table) for table in tables)
    return jf.Solution(*functions, 0.0, True, 1, 0.0, None, {}, labels_of(MODEL, 3, 2))


def steady(*state, stable):
    return jf.SteadyState(np.array(state, float), np.zeros(2), stable, 0.0, True)


@pytest.fixture
def rest(monkeypatch):
    """Steady states in two slices, under a drift that needs no compiling."""
    monkeypatch.setattr("jaxfish.plot.portrait._drift", lambda problem, solution, x: 3000 - x)
    return [
        steady(3000, 3500, 1947, stable=True),
        steady(0, 2000, 1990, stable=False),
        steady(0, 3000, 3500, stable=True),
    ]


def marks(ax):
    named = [own for own in ax.collections if not own.get_label().startswith("_")]
    return {own.get_label(): own.get_offsets().tolist() for own in named}


def test_a_map_names_its_slice_with_units_and_keeps_its_ticks_apart():
    grid = jf.Grid.uniform([0.0] * 3, [20000.0, 8000.0, 8000.0], [3] * 3)
    risk = jf.GridFunction(grid, np.linspace(0, 1, 27).reshape(grid.shape))
    ax = jf.plot.risk(MODEL, risk, at=[0, 0, 1947])
    ax.figure.canvas.draw()
    boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
    assert ax.get_title("right") == "herring (thousand tonnes) = 1947"
    assert all(right.x0 - left.x1 > left.height for left, right in pairwise(boxes))


def test_the_value_map_spends_its_colours_inside_and_says_that_the_edge_is_lower():
    value = np.where(COD > 0, 90000 + CAPELIN, 0)
    filled = jf.plot.value(solution(value)).collections[0]
    assert 89000 <= filled.levels[0] < filled.levels[-1] <= 101000
    assert filled.extend == "min"


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_a_constant_can_be_mapped(level):
    flat = solution(*[np.full(GRID.shape, level)] * 2)
    for draw in (jf.plot.value, jf.plot.policy):
        filled = draw(flat).collections[0]
        assert filled.levels[0] < level < filled.levels[-1]


def test_a_closed_fishery_is_told_from_a_small_catch():
    ax = jf.plot.policy(solution(catch=np.maximum(COD - 1500, 0)), "cod_catch")
    assert legend_of(ax)[1:] == ["no cod catch"]
    grey = pixels_of(ax, ax.get_legend().legend_handles[0].get_facecolor())
    assert grey / (ax.bbox.width * ax.bbox.height) == pytest.approx(1500 / 6000, abs=0.02)
    assert jf.plot.policy(solution(catch=COD - 1500)).get_legend() is None


def test_regimes_with_the_same_policy_can_both_be_seen():
    grid = jf.Grid([[0.0, 1.0], [1.0, 2.0], [1.0, 2.0]], discrete=[1, 2])
    ax = jf.plot.policy(solution(*[np.ones(grid.shape)] * 2, grid))
    assert min(pixels_of(ax, colour) for colour in COLOURS[:2]) >= 5


def test_the_portrait_passes_through_the_first_steady_state(rest):
    ax = jf.plot.phase_portrait(MODEL, solution(), rest)
    assert ax.get_title("right") == "herring (thousand tonnes) = 1947"
    assert marks(ax) == {"stable": [[3000, 3500]], "unstable": [[0, 2000]]}
    assert legend_of(ax)[0] == "steady states (1 outside this slice, not shown)"


def test_the_portrait_marks_no_steady_state_of_another_slice(rest):
    ax = jf.plot.phase_portrait(MODEL, solution(), rest, at=[0, 0, 6000])
    assert marks(ax) == {}
    assert legend_of(ax) == ["steady states (3 outside this slice, not shown)"]
