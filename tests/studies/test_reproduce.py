import re
from functools import partialmethod

import jax
import numpy as np
import pandas as pd
import pytest

from jaxfish.cli import reproduce
from jaxfish.cli.flags.stocks import Reproduce
from jaxfish.models import CapelinCod
from jaxfish.studies import essay_1, essay_2, poudel
from jaxfish.studies.runs import QUICK_REPLICATES, Runs
from jaxfish.studies.section import Section

# How near the first figure of each paper is to the published one.
PERCENT = {"essay-1": 0.01, "essay-2": 5, "essay-3": 2, "essay-4": 4, "poudel": 5}


@pytest.fixture
def two_papers(monkeypatch):
    """Essays I and II as two tables that take no time, of which a quick run has the second."""

    def sections(runs):
        with runs.step("Table 9"):
            section = Section("A title", pd.DataFrame({"replicates": [runs.replicates]}), "A note.")
        return [None if runs.quick else section, section]

    for paper in (essay_1, essay_2):
        monkeypatch.setattr(paper, "sections", sections)
    return "essay-1", "essay-2"


def test_the_report_is_one_file_with_its_figures(run, tmp_path):
    result = run("reproduce", "link-tol", "--out", tmp_path, "--json")
    assert result["link-tol_1"][0]["published"] == 168.7
    sources = re.findall(r'src="([^"]*)"', (tmp_path / "report.html").read_text())
    assert len(sources) == 4
    assert all(source.startswith("data:image/png") for source in sources)
    assert "Did you mean 'poudel'" in run("reproduce", "poudle", refused=True)


def test_a_paper_is_printed_and_saved_before_the_next_begins(
    run, tmp_path, two_papers, monkeypatch, capsys
):
    seen = []

    def look(runs):
        seen.extend([capsys.readouterr().out, (tmp_path / "report.html").read_text()])
        return []

    monkeypatch.setattr(essay_2, "sections", look)
    rest = run("reproduce", *two_papers, "--out", tmp_path)
    assert [text.count("A note.") for text in (*seen, rest)] == [2, 2, 0]


def test_off_a_terminal_each_step_gets_a_line(tmp_path, two_papers, monkeypatch, capsys):
    flags = Reproduce(list(two_papers), out=tmp_path, as_json=True)
    monkeypatch.delenv("JAXFISH_PROGRESS", raising=False)
    reproduce.run(flags)
    assert re.findall(r"^\d+:\d\d  (.*)", capsys.readouterr().err, re.MULTILINE) == [
        f"Paper {place} of 2, essay-{place}: {step}"
        for place in (1, 2)
        for step in ("Table 9", "Figures")
    ]
    monkeypatch.setenv("JAXFISH_PROGRESS", "0")
    reproduce.run(flags)
    assert not capsys.readouterr().err


def test_a_quick_run_says_what_it_cut_and_keeps_the_numbers_of_tables(run, tmp_path, two_papers):
    command, page = ("reproduce", *two_papers, "--out", tmp_path), tmp_path / "report.html"
    assert "quick run" not in (run(*command) + page.read_text()).lower()
    for text in (run(*command, "--quick"), page.read_text()):
        assert essay_1.QUICK in text
        assert essay_2.QUICK in text
    result = run(*command, "--quick", "--json")
    assert result["quick"] == {"essay-1": essay_1.QUICK, "essay-2": essay_2.QUICK}
    assert list(result["titles"]) == ["essay-1_2", "essay-2_2"]
    assert result["essay-1_2"] == [{"replicates": QUICK_REPLICATES}]


def test_each_model_is_solved_once(monkeypatch):
    shapes = []
    monkeypatch.setattr("jaxfish.studies.runs.solve", lambda _, grid: shapes.append(grid.shape))
    runs = Runs(2)
    for settings in ({}, {"discount": 0.01}, {"noise": 0.1}, {"noise": [[0.1] * 2] * 2}) * 2:
        runs.solution(CapelinCod(**settings))
    assert shapes == [(401, 401)] * 2 + [(201, 201)] * 2


@pytest.mark.parametrize("stocks", [[200.0, 200.0], [9000.0, 2800.0]])
def test_the_myopic_capelin_catch_earns_most_at_once(stocks):
    model, catches = CapelinCod(), np.arange(3000.0)
    profits = jax.vmap(lambda catch: model.reward(np.array(stocks), [catch, 300.0]))(catches)
    assert abs(poudel._myopic_capelin_catch(model) - catches[profits.argmax()]) <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "flags"),
    [
        *(pytest.param(paper, ["--quick"], id=f"{paper}-quick") for paper in PERCENT),
        *(pytest.param(paper, [], id=paper, marks=pytest.mark.long) for paper in PERCENT),
    ],
)
def test_each_control_paper_is_recomputed(run, tmp_path, paper, flags, monkeypatch):
    # Essay III's strategies are shown and not compared, so their many runs can be short.
    monkeypatch.setattr(Runs, "closed_loop", partialmethod(Runs.closed_loop, years=2))
    result = run("reproduce", paper, *flags, "--replicates", 2, "--out", tmp_path, "--json")
    assert abs(result[f"{paper}_1"][0]["difference_percent"]) <= PERCENT[paper]


@pytest.mark.slow
@pytest.mark.long
def test_a_quick_run_of_the_simulator_has_the_tables_that_it_says(run, tmp_path):
    result = run("reproduce", "hagen", "observed-sea", "--quick", "--out", tmp_path, "--json")
    numbers = 1, 2, 3, 5, 6, 7, 8, 9
    assert list(result["titles"]) == [*(f"hagen_{n}" for n in numbers), "observed-sea_7"]
    assert all(row["ours"] is not None for name in result["titles"] for row in result[name])
