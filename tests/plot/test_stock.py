"""Figures of made-up assessments."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfish as jf
from tests.plot.looks import legend_of


class Plain:
    def __init__(self, years=10):
        ages, self.mean_f_ages = range(3, 8), (4, 6)
        self.data = SimpleNamespace(years=range(2000, 2000 + years), ages=ages, fleets=["trawl"])
        self.catch = self.recruits = self.mean_f = self.spawning_biomass = np.arange(1.0, years + 1)
        self.residuals = np.linspace(-1, 1, years * len(ages)).reshape(1, years, -1)


class WithIntervals(Plain):
    def interval(self, name):
        return getattr(self, name) / 2, getattr(self, name) * 2


def test_the_summary_names_its_peels_and_its_band(monkeypatch):
    monkeypatch.setattr("jaxfish.plot.stock.StateSpaceAssessment", WithIntervals)
    panels = jf.plot.stock_summary(WithIntervals(), [Plain(9), Plain(8)])
    assert legend_of(panels[0, 1])[1:] == ["estimate", "95% interval", "2 retrospective peels"]
    assert all(year.is_integer() for year in panels[0, 1].get_xticks())


def test_large_numbers_are_written_out_and_leave_the_legends_corner_free():
    large = Plain()
    large.recruits = 1e6 * large.recruits
    ax = jf.plot.stock_summary(large, [Plain(9)])[0, 1]
    ax.figure.canvas.draw()
    assert not ax.yaxis.get_offset_text().get_text()


def test_the_summary_needs_four_axes():
    with pytest.raises(ValueError, match="four axes"):
        jf.plot.stock_summary(Plain(), ax=plt.gca())


def test_a_surveys_name_is_clear_of_the_legend():
    ax = jf.plot.survey_residuals(Plain())
    ax.figure.canvas.draw()
    (title,) = ax.findobj(lambda own: isinstance(own, plt.Text) and own.get_text() == "trawl")
    assert not title.get_window_extent().overlaps(ax.get_legend().get_window_extent())
