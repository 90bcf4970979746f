import re
from functools import partial

import pytest

from jaxfish.studies import essay_3, hagen


def test_the_report_is_one_file_with_its_figures(run, tmp_path):
    result = run("reproduce", "link-tol", "--out", tmp_path, "--json")
    assert result["link-tol_1"][0]["published"] == 168.7
    sources = re.findall(r'src="([^"]*)"', (tmp_path / "report.html").read_text())
    assert len(sources) == 4
    assert all(source.startswith("data:image/png") for source in sources)
    assert "Did you mean 'poudel'" in run("reproduce", "poudle", refused=True)


@pytest.mark.slow
def test_scenario_barents_sea_meets_its_calibration_rows_and_findings(monkeypatch):
    # Only the shape of the table of effects is checked, for which short runs will do.
    of_table_21 = hagen._effects
    monkeypatch.setattr(hagen, "_effects", lambda run: of_table_21(partial(run, years=3)))
    calibration, predictions, findings, effects = (section.table for section in hagen.sections(32))
    assert abs(calibration["difference_percent"]).max() <= 10
    assert findings["holds"].all(), findings.to_string()
    assert predictions["ours"].notna().all()
    assert len(effects) == 17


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
