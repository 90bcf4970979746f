import numpy as np
import pytest
import xarray as xr

import jaxfish as jf
from jaxfish.io import FileError, FileWarning, read_assessment
from tests.ecosystem import stocks

GIVEN = stocks.tables().drop_vars("in_mean_f")
ROLES = "numbers fishing_mortality natural_mortality stock_weight catch_weight maturity".split()


def write(folder, names):
    for role, name in zip(ROLES, names.split(), strict=True):
        GIVEN[role].to_pandas().to_csv(folder / f"{name}.csv")


@pytest.mark.parametrize(
    "names",
    [
        "natage fatage natmort wstock wcatch maturity",
        "stock.n harvest m stock.wt catch.wt mat",
        "ple4_stock_n ple4_harvest ple4_m ple4_stock_wt ple4_catch_wt ple4_mat",
        "N F nm sw cw mo",
        "ple4-N ple4-F ple4-NATMOR ple4-WEST ple4-WECA ple4-MATPROP",
        " ".join(ROLES),
    ],
)
def test_tables_are_known_by_their_names_and_others_are_left_alone(tmp_path, names):
    write(tmp_path, names)
    for other in (
        "catch_n",
        "catch.numbers",
        "landings_wt",
        "fbar",
        "SSB",
        "expected_vpa_F",
        "~$n",
    ):
        (tmp_path / f"{other}.csv").write_text("not a table")
    xr.testing.assert_allclose(read_assessment(tmp_path), GIVEN[ROLES])


def test_a_saved_copy_does_not_hide_the_tables_that_it_was_made_from(tmp_path, run):
    write(tmp_path, " ".join(ROLES))
    command = "assess", tmp_path, "--method", "given", "--mean-f-ages", "2-4", "--json"
    first = run(*command, "--out", tmp_path)["summary"][-1]["spawning_biomass"]
    (2 * GIVEN["numbers"]).to_pandas().to_csv(tmp_path / "numbers.csv")
    second = run(*command, "--out", tmp_path)["summary"][-1]["spawning_biomass"]
    np.testing.assert_allclose(second, 2 * first)

    jf.io.save_dataset(3 * GIVEN, tmp_path / "assessment.nc", "assessment")
    with pytest.warns(FileWarning, match="and not from the tables of N and F beside it"):
        xr.testing.assert_allclose(read_assessment(tmp_path), 3 * GIVEN)


def test_a_missing_or_a_doubled_table_is_named(tmp_path):
    write(tmp_path, "natage fatage natmort wstock wcatch ogive")
    with pytest.raises(FileError, match=r"nor a table of maturity \(maturity.csv\)"):
        read_assessment(tmp_path)
    with pytest.raises(FileError, match="Name the folder"):
        read_assessment(tmp_path / "natage.csv")
    (tmp_path / "ogive.csv").rename(tmp_path / "mat.csv")
    GIVEN["m_before_spawning"].to_pandas().to_csv(tmp_path / "m_spwn.csv")
    with pytest.warns(FileWarning, match="has no table of f_before_spawning"):
        read_assessment(tmp_path)
    (tmp_path / "m_spwn.csv").unlink()
    (2 * GIVEN["numbers"]).to_pandas().to_csv(tmp_path / "old_natage.csv")
    with pytest.warns(FileWarning, match="read from natage.csv, and not from old_natage.csv"):
        read_assessment(tmp_path)
    (tmp_path / "old_natage.csv").rename(tmp_path / "n.csv")
    with pytest.raises(FileError, match=r"n\.csv and natage\.csv could each hold numbers"):
        read_assessment(tmp_path)


@pytest.mark.filterwarnings("ignore::jaxfish.io.FileWarning")
@pytest.mark.filterwarnings("ignore::jaxfish.assessment.AssessmentWarning")
@pytest.mark.parametrize(
    ("folder", "ages", "start"),
    [("ns_haddock", range(8), 2012), ("nea_cod_afwg2018_csv", range(3, 16), 2018)],
)
def test_real_folders_give_operating_models(shared, folder, ages, start):
    given = read_assessment(shared / folder)
    stock = jf.ecosystem.operating_model(given)
    assert (stock.ages, stock.past.data.years.stop) == (ages, start)
    assert np.allclose(
        1000 * stock.past.numbers[-1], given["numbers"].sel(year=start - 1, age=list(ages))
    )


def test_an_age_with_a_fraction_is_refused_and_not_rounded_down(tmp_path, run):
    message = run("assess", tmp_path, "--method", "given", "--mean-f-ages", "2.5-4", refused=True)
    assert "--mean-f-ages takes two whole numbers" in message
