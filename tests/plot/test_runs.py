"""Figures of made-up closed-loop runs."""

from itertools import product

import numpy as np
import pytest

import jaxfish as jf
from jaxfish.management import Case, Outcome
from jaxfish.management.outcome import Trajectory
from jaxfish.plot.cases import case_trade_off, case_trajectories
from jaxfish.plot.style import COLOURS
from tests.plot.looks import legend_of, pixels_of


def outcome(size=1.0):
    """Five replicates of 40 years, around a stock that grows by `size` a year."""
    series = size * np.arange(1.0, 41) * np.linspace(0.9, 1.1, 5)[:, None]
    return Outcome({"cod": Trajectory(*[series] * 8, series[..., None])}, (("cod", 3),))


def experiment(strategies, levels):
    pairs = list(product(range(1, strategies + 1), range(levels)))
    cases = [Case({"strategy": f"rule {a}", "noise": str(b)}, None) for a, b in pairs]
    return cases, {f"rule {a}, {b}": outcome(a) for a, b in pairs}


@pytest.mark.parametrize("draw", [jf.plot.trajectories, jf.plot.trade_off])
def test_equal_outcomes_can_all_be_seen(draw):
    ax = draw({f"rule {number}": outcome() for number in range(6)}, "cod")
    assert min(pixels_of(ax, colour) for colour in COLOURS[:6]) >= 5


def test_the_legend_explains_the_bands_and_stays_on_the_page():
    names = [f"a strategy with a name as long as this, {number}" for number in range(3)]
    ax = jf.plot.trajectories(dict.fromkeys(names, outcome()), "cod")
    title, *entries = legend_of(ax)
    assert "80%" in title
    assert entries == names
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x1 < ax.figure.bbox.x1


def test_a_field_that_is_no_series_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'catch'"):
        jf.plot.trajectories(outcome(), "cod", "catches")


def test_many_outcomes_are_named_at_their_points():
    ax = jf.plot.trade_off({str(number): outcome(number) for number in range(20)}, "cod")
    assert [text.get_text() for text in ax.texts] == list(map(str, range(20)))


def test_each_strategy_has_a_panel_on_a_scale_that_holds_them_all():
    panels = case_trajectories(*experiment(3, 2), "cod", "catch")
    assert [ax.get_title("left") for ax in panels] == ["rule 1", "rule 2", "rule 3"]
    (key,) = panels[0].figure.legends
    assert [text.get_text() for text in key.get_texts()] == ["noise = 0", "noise = 1"]
    assert all(ax.get_ylim()[1] > 3 * 40 for ax in panels)
    assert not panels[0].figure.get_suptitle()


def test_a_figure_counts_the_cases_that_it_leaves_out():
    (ax,) = case_trajectories(*experiment(1, 43), "cod", "catch")
    assert f"Only {len(ax.lines)} of the 43 cases" in ax.figure.get_suptitle()


def test_the_trade_off_leaves_out_the_years_that_the_tables_do():
    ax = case_trade_off({"rule": outcome()}, "cod", skip=30)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[35.5, 35.5]])
