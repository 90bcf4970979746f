import re
from functools import partial

import pytest

from jaxfish.studies import essay_3, hagen
from jaxfish.studies.observed_sea import food, history, realism
from tests.close import close_to
from tests.manual import page


def test_the_report_is_one_file_with_its_figures(run, tmp_path):
    result = run("reproduce", "link-tol", "--out", tmp_path, "--json")
    assert result["link-tol_1"][0]["published"] == 168.7
    sources = re.findall(r'src="([^"]*)"', (tmp_path / "report.html").read_text())
    assert len(sources) == 4
    assert all(source.startswith("data:image/png") for source in sources)
    assert "Did you mean 'poudel'" in run("reproduce", "poudle", refused=True)


@pytest.mark.slow
@pytest.mark.long
def test_scenario_barents_sea_meets_its_calibration_rows_and_findings(monkeypatch):
    # Only the shape of the table of effects is checked, for which short runs will do.
    of_table_21 = hagen._effects
    monkeypatch.setattr(hagen, "_effects", lambda run: of_table_21(partial(run, years=3)))
    calibration, predictions, findings, effects = (section.table for section in hagen.sections(32))
    manual = " ".join(page("simulator").split())
    assert abs(calibration["difference_percent"]).max() <= 9
    assert f"All {len(calibration)} figures of the calibration rows are within 9%" in manual
    assert findings["holds"].all(), findings.to_string()
    assert predictions["ours"].notna().all()
    near = (abs(predictions["difference_percent"]) <= 20).sum()
    assert (
        f"Of the {len(predictions)} other figures, which are predictions, {near} are within 20%"
        in manual
    )
    assert len(effects) == 17


def quoted(value, digits):
    return f"{value:,.{digits}f}"


@pytest.mark.slow
@pytest.mark.long
def test_the_observed_sea_is_as_real_as_the_manual_says():
    table = realism.beside_the_real_sea(32).table.set_index(["case", "quantity"])
    ours, real = table["ours"], table["published"]
    for age in (3, 5, 7, 10):
        weight, maturity = (("cod weight (kg)", f"age {age}"), ("cod maturity", f"age {age}"))
        assert ours[weight] == close_to(real[weight], rel=0.15)
        assert ours[maturity] == close_to(real[maturity], abs=0.1)
    assert 0.6 <= ours["cod recruits", "log SD"] <= 0.8
    assert 650 <= ours["cod at F 0.4", "catch"] <= 900
    assert ours["cod at F 0.75", "spawning biomass"] > 220
    assert list(ours["herring"]) == close_to(list(real["herring"]), rel=0.35)
    assert 4 <= ours["capelin in October", "collapses in 48 years"] <= 6
    for name, value in ours.items():
        assert quoted(value, 0 if value > 100 else 2) in page("observed_sea"), name


@pytest.mark.slow
@pytest.mark.long
def test_the_observed_sea_gives_the_answers_that_the_manual_quotes():
    for row in food.worth_of_capelin(32).table.itertuples(index=False):
        cells = map(quoted, row[1:5], (0, 0, 2, 0))
        assert f"| {row[0]} | {' | '.join(cells)} |" in page("observed_sea")
    for row in history.optimal_history().table.itertuples():
        assert f"| {row.quantity} | {row.ours:.2f} |" in page("observed_sea")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "percent"),
    [("essay-1", 0.01), ("essay-2", 5), ("essay-3", 2), ("essay-4", 4), ("poudel", 5)],
)
def test_each_other_paper_is_recomputed(run, tmp_path, paper, percent, monkeypatch):
    # Essay III's strategies are shown and not compared, so their 108 runs can be short.
    monkeypatch.setattr(essay_3, "closed_loop", partial(essay_3.closed_loop, years=2))
    result = run("reproduce", paper, "--replicates", 2, "--out", tmp_path, "--json")
    assert abs(result[f"{paper}_1"][0]["difference_percent"]) <= percent
