from functools import partialmethod

import numpy as np
import pandas as pd
import pytest

from jaxfish import io
from jaxfish.studies import hagen
from jaxfish.studies.hagen import stocks_1993
from jaxfish.studies.hagen.reference_points import tables_2_to_6
from jaxfish.studies.runs import Runs
from tests.close import close_to
from tests.manual import page

ROUNDING = 0.005  # of three significant digits


@pytest.fixture(scope="module")
def tables():
    return {number: own.table for number, own in enumerate(tables_2_to_6(), 2)}


def rows(table, quantity):
    return table[table["quantity"] == quantity].set_index("case")


def test_tables_2_to_6_rank_the_rules_as_the_report_does(tables):
    for number, table in tables.items():
        for quantity, own in table.groupby("quantity"):
            # Table 6's two kinds of rule change places as M rises.
            for part in (own[:3], own[3:]) if number == 6 else (own,):
                assert list(part["ours"].rank()) == list(part["published"].rank()), quantity


def test_natural_mortality_moves_each_reference_point_as_in_table_6(tables):
    for rule, own in tables[6].groupby("case"):
        assert (np.diff(own["ours"]) * np.diff(own["published"]) > 0).all(), rule


def test_the_notes_on_tables_2_to_6_are_true(tables):
    ratios = rows(tables[2], "ratio")
    assert list(ratios["ours"] / ratios["published"]) == close_to([2, 2, 2], abs=0.25)
    raised = rows(tables[3], "F")["ours"] > rows(tables[2], "F")["ours"]
    assert dict(raised) == {"Fhigh": False, "Fmed": False, "Flow": True}
    assert (rows(tables[4], "F")["difference_percent"] < 0).all()
    assert (rows(tables[5], "quota at the published F")["difference_percent"] > 0).all()


def test_the_published_f_gives_cod_quotas_within_a_fifth_of_the_published(tables):
    for number in (2, 3, 4):
        quotas = rows(tables[number], "quota at the published F")
        assert list(quotas["ours"]) == close_to(list(quotas["published"]), rel=0.2)


def test_the_cod_of_1993_are_the_working_groups(shared):
    def read(name):
        return pd.read_csv(shared / "nea_cod_afwg2018_csv" / f"{name}.csv", index_col=0)

    numbers, years = read("natage") / 1000, stocks_1993.SPAWNING_YEARS
    by_age = numbers, *map(read, ("fatage", "wstock", "wcatch", "maturity"))
    for ours, theirs in zip(stocks_1993.COD, by_age, strict=True):
        assert list(ours) == close_to(list(theirs.loc[1993]), rel=ROUNDING, abs=5e-4)
    assert list(stocks_1993.COD_SPAWNERS) == list(round(read("SSB")["SSB"][years] / 1000))
    assert list(stocks_1993.COD_RECRUITS) == list(round(numbers["3"][years + 3]))


def test_the_herring_of_1993_are_those_of_ices_and_sam(shared):
    data = io.read_lowestoft(shared / "nss_herring").sel(year=1993, age=slice(3, None))
    fit = shared / "answers/sam/nss_herring"
    numbers, f = (pd.read_csv(fit / f"{name}.csv", index_col=0).loc[1993, "3":] for name in "nf")
    caught = data["catch_weight"].where(data["catch_weight"] > 0, data["stock_weight"])
    by_age = numbers, f, data["stock_weight"], caught, data["maturity"]
    for ours, theirs in zip(stocks_1993.HERRING, by_age, strict=True):
        assert list(ours) == close_to(theirs.values, rel=ROUNDING)


@pytest.mark.slow
@pytest.mark.long
def test_scenario_barents_sea_meets_its_calibration_rows_and_findings(monkeypatch):
    # Only the shape of the table of effects is checked, for which short runs will do.
    class ShortRuns(Runs):
        closed_loop = partialmethod(Runs.closed_loop, years=3)

    of_table_21 = hagen._effects
    monkeypatch.setattr(hagen, "_effects", lambda runs: of_table_21(ShortRuns(runs.replicates)))
    sections = hagen.sections(Runs(32))
    calibration, predictions, findings, effects = (section.table for section in sections[:4])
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
