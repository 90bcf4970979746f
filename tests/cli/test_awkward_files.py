"""Made-up files, one for each kind of fault that real ones have.

A folder of `cases` holds only the files in which it differs from `control` or `index_full`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxfish.io import FileError, read_age_table, read_table
from tests.close import close_to

CASES = Path(__file__).parent / "cases"
TRUE_SSB, TRUE_F = 16_483, 0.5  # in 2012, of the stock behind `control`
PLAIN = "--mean-f-ages", "3-5", "--peels", 0
UNTUNED = "--terminal-f", 0.5, "--peels", 0


@pytest.fixture
def folder(tmp_path):
    def whole(case, base="control"):
        for name in (base, case):
            shutil.copytree(CASES / name, tmp_path / case, dirs_exist_ok=True)
        return tmp_path / case

    return whole


@pytest.fixture
def assess(run, folder):
    def assessed(case, *options, base="control"):
        return run("assess", folder(case, base), *(options or PLAIN), "--json")

    return assessed


def series(result, name="spawning_biomass"):
    return [row[name] for row in result["summary"]]


def says(result, *words):
    return any(all(word in warning for word in words) for warning in result["warnings"])


@pytest.mark.parametrize(
    ("case", "ssb", "f"), [("control", TRUE_SSB, TRUE_F), ("tuning_runaway", 31_156, 0.3)]
)
def test_a_sound_set_gives_the_truth(assess, case, ssb, f):
    result = assess(case, "--mean-f-ages", "4-5")
    assert series(result)[-1] == close_to(ssb, rel=0.05)  # the surveys' noise
    assert series(result, "mean_f")[-1] == close_to(f, rel=0.1)
    assert result["warnings"] == [] or f < 0.4  # at a low F, any VPA is in some doubt


def test_the_oldest_age_rule_runs_off_loudly(run, folder):
    message = run("assess", folder("tuning_runaway"), "--plus-group", "separate", refused=True)
    assert "ran off to an F near zero" in message


@pytest.mark.parametrize("options", [(), ("--oldest-ages", 1)])
def test_exact_surveys_give_the_truth(assess, options):
    result = assess("oldest_age_rule", *PLAIN, *options)
    last = series(result)[-1], series(result, "mean_f")[-1]
    assert last == close_to((TRUE_SSB, TRUE_F), rel=2e-3)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("biomass_survey", ["skips each index of biomass: 'Egg SSB'"]),
        ("year_column", ["cn.dat, line 6", "start with their year"]),
        ("sop_mismatch", ["sum of products", "1000 times the landings in 2001-2012"]),
    ],
)
def test_a_blemish_is_named_and_changes_nothing(assess, case, words):
    result = assess(case)
    assert says(result, *words)
    assert series(result) == series(assess("control"))


def test_a_row_past_a_stale_header_is_named(assess):
    result = assess("header_year_stale")
    assert says(result, "cn.dat, line 17", "dropped", "2001-2011")
    assert series(result, "year")[-1] == 2011


def test_a_last_year_without_catch_keeps_the_stock(assess):
    result = assess("last_year_zero_catch")
    assert series(result, "mean_f")[-1] == 0
    assert series(result)[-1] == close_to(TRUE_SSB, rel=0.1)
    assert all(row["catch"] > 0 for row in result["catch_options"] if row["f"] > 0)


@pytest.mark.parametrize(
    ("case", "complete", "cells"),
    [
        ("missing_catches", "control", "ages 1-6 in 2009; ages 3-6 in 2012"),
        ("missing_oldest_catch", "control_rebuilt", "ages 5-6 in 2003-2004"),
    ],
)
def test_missing_catches_are_filled_and_named(assess, case, complete, cells):
    result, expected = assess(case), assess(complete)
    assert says(result, "filled", cells)
    for name in ("spawning_biomass", "catch"):
        np.testing.assert_allclose(series(result, name), series(expected, name), rtol=0.06)


def test_a_plus_group_lowered_part_way_is_lowered_throughout(assess):
    result, control = assess("plus_group_lowered"), assess("control")
    assert says(result, "2009-2012", "5+")
    np.testing.assert_allclose(series(result, "mean_f"), series(control, "mean_f"), rtol=0.05)
    assert series(result)[:8] == close_to(series(control)[:8], rel=0.02)  # later weights are of 5


def test_one_failed_peel_leaves_the_other(assess):
    result = assess("retro_survey_gap", "--peels", 2)
    assert says(result, "peel that ends in 2011 failed")
    assert result["titles"]["retrospective"].endswith("over 1 peel")
    assert all(abs(row["mohns_rho"]) < 0.1 for row in result["retrospective"])


def test_maturity_in_per_cent_is_refused(run, folder):
    assert "maturity reaches 100" in run("assess", folder("maturity_percent"), refused=True)


@pytest.mark.parametrize(
    ("case", "omitted"), [("index_omits_landings", "caton.txt"), ("index_omits_m", "natmor.txt")]
)
def test_an_omitted_line_shifts_no_file(assess, case, omitted):
    result, full = (assess(name, *UNTUNED, base="index_full") for name in (case, "index_full"))
    assert says(result, f"does not list {omitted}")
    assert (series(result), full["warnings"]) == (series(full), [])


def test_flrs_index_has_discards_in_place_of_a_survey(assess):
    result = assess("index_flr_16_lines", *UNTUNED, base="index_full")
    assert (result["fleets"], result["warnings"]) == ([], [])
    assert series(result) == series(assess("control", *UNTUNED))


def test_a_tuning_file_is_found_or_given(run, assess, folder, tmp_path):
    expected = series(assess("control"))
    beside = assess("fleet_beside_index", base="index_full")
    assert says(beside, "does not list fleet.txt")
    assert series(beside) == expected

    unindexed = folder("wg_names_no_index", "index_full")
    (unindexed / "index.txt").unlink()
    assert series(run("assess", unindexed, *PLAIN, "--json")) == expected
    elsewhere = (unindexed / "fleet.txt").rename(tmp_path / "trawl.tun")
    assert "--survey FILE" in run("assess", unindexed, refused=True)
    assert series(run("assess", unindexed, "--survey", elsewhere, *PLAIN, "--json")) == expected


@pytest.mark.parametrize(
    ("case", "options", "warning"),
    [
        ("sag_landings_only", [], "'catches' is empty or 0, so 'landings' was read"),
        ("sag_stocksize_header", [], None),
        ("sag_two_purposes", [], "The one read is Advice"),
        ("sag_two_purposes", ["--assessment", "advice"], None),
        ("sag_website_header", ["--column", "biomass=StockSize"], None),
        ("unit_on_one_column", [], "'catch (tonnes)' has a unit, but 'SSB' has none"),
    ],
)
def test_a_fit_finds_the_true_growth_and_capacity(run, case, options, warning):
    result = run("fit", "schaefer", CASES / case / "s.csv", *options, "--json")
    assert [row["estimate"] for row in result["estimates"]] == close_to([0.4, 1000], rel=0.05)
    assert says(result, warning) if warning else result["warnings"] == []


def test_a_relative_index_is_no_mass(run):
    arguments = "fit", "schaefer", CASES / "sag_relative_biomass" / "s.csv"
    assert "'B/Bmsy', a relative index" in run(*arguments, refused=True)
    assert "typically" in run(*arguments, "--unit", "biomass=tonnes", refused=True)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("age_table_long", [[10, 20], [12, 18]]),
        ("age_table_one_age", [[10], [12], [9]]),
        ("age_table_plusgp", [[10, 20, 5], [12, 18, 6], [9, 22, 4]]),
        ("age_table_total_column", [[10, 20, 5], [12, 18, 6], [9, 22, 4]]),
    ],
)
def test_age_tables(case, expected):
    years, ages = np.shape(expected)
    assert read_age_table(CASES / case / "cn.csv").to_dict("split") == {
        "index": list(range(2001, 2001 + years)),
        "columns": list(range(1, 1 + ages)),
        "data": expected,
    }


def test_a_formula_without_a_value_is_named():
    with pytest.raises(FileError, match=r"line 3: '=B2\*2' in column 'biomass' is a formula"):
        read_table(CASES / "xlsx_uncached_formula" / "s.xlsx", ["biomass", "catch"])
