"""Each series of a table is read against its own times, and only indices are taken for indices."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxfish as jf
from jaxfish.calibration.state_space.preparing.observations import observations
from jaxfish.cli.flags.control import Fit
from jaxfish.cli.state_space.fit import _read
from jaxfish.io import FileError, FileWarning
from tests.close import close_to

CATCHES = {1990: 10, 1991: 11, 1992: 12}


@pytest.fixture
def read(tmp_path):
    """The catches and each index by time, as `jaxfish fit --method state-space` reads them."""

    def series(text, *columns, model=jf.models.Schaefer):
        (path := tmp_path / "table.csv").write_text(text)
        catches, indices = _read(Fit("", path, columns=list(columns)), model())
        return {name: own.dropna().to_dict() for name, own in [*catches.items(), *indices.items()]}

    return series


@pytest.mark.parametrize(
    "header",
    [
        "timeC,obsC,timeI,obsI",
        "year,catch,index_year,index",
        "year,catch,Survey year,Index",
        "year,catch,year,index",
        "year,catch,year.1,index",
        "catch_year,catch,time (index),index",
    ],
)
@pytest.mark.parametrize("share", [0, 0.75])
def test_an_index_keeps_its_own_times(read, header, share):
    text = f"{header}\n1990,10,{1991 + share},5\n1991,11,{1993 + share},6\n1992,12,NA,NA\n"
    assert read(text) == {"catch": CATCHES, "index": {1991 + share: 5, 1993 + share: 6}}


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("year,catch,index,index_time\n1990,10,5,1991.5\n1991,11\n1992,12", 1991.5),
        ("year;catch;timeI;obsI\n1990;10;1991,5;5\n1991;11\n1992;12", 1991.5),
        ("year,catch,index,timing\n1990,10\n1991,11,5,0.5\n1992,12", 1991.5),
        ("year,catch,survey_month,index\n1990,10\n1991,11,2,5\n1992,12", 1991.125),
        ("year,catch,survey_date,index\n1990,10,1991-07-03,5\n1991,11\n1992,12", 1991.5),
        ("year,time,catch,index\n1990,1990.5,10\n1991,1991.5,11,5\n1992,1992.5,12", 1991.5),
        ("year,catch,index\n1990,10\n1991,11\n1991.5,NA,5\n1992,12", 1991.5),
        ("timeI,obsI,timeC,obsC\n1991.5,5,1990,10\n,,1991,11\n,,1992,12", 1991.5),
        ("year,catch,index,year_class,tow_time\n1990,10,,1987\n1991,11,5,1988,30\n1992,12", 1991),
    ],
)
def test_the_time_within_a_year(read, text, time):
    assert read(text) == {"catch": CATCHES, "index": {time: 5}}


def test_two_indices_with_times_of_their_own(read):
    text = "timeC,obsC,timeI1,obsI1,timeI2,obsI2\n1990,10,1991.25,5,1989,7\n1991,11\n1992,12"
    assert read(text) == {"catch": CATCHES, "index_1": {1991.25: 5}, "index_2": {1989: 7}}


@pytest.mark.parametrize(
    "text",
    [
        "index,date,index_2,date\n1990,10,5,1990.25,6,1990.75\n1991,11,,1991.25,,1991.75",
        "index,date_1,index_2,date_2\n1990,10,5,1990.25,6,1990.75",
        "date,index,date,index_2\n1990,10,1990.25,5,1990.75,6\n1991,11,1991.25,,1991.75,",
        "index,index_2,timing,timing_2\n1990,10,5,6,0.25,0.75",
        "index,index_2,timing_2,timing_1\n1990,10,5,6,0.75,0.25",
        "index,month,index_2,month\n1990,10,5,3.5,6,9.5",
        "t_index,index,t_index_2,index_2\n1989,10,1990.25,5,1990.75,6",
    ],
)
def test_no_index_takes_anothers_times(read, text):
    found = read(f"year,catch,{text}")
    assert (found["index"], found["index_2"]) == ({1990.25: 5}, {1990.75: 6})


def test_a_date_between_two_indices_is_in_doubt(read):
    with pytest.raises(FileError, match="could be in 'year' or in 'date'"):
        read("year,catch,index,date,index_2\n1990,10,5,1991.5,6\n1991,11,5,1992.5,6")


def test_times_that_may_be_the_indexs_must_be_chosen(read):
    text = "year,catch,cruise_year,index\n1990,10,1991,5\n1991,11,1992,6\n1992,12"
    with pytest.raises(
        FileError, match=r"could be in 'year' or in 'cruise_year'.*index_time=HEADER"
    ):
        read(text)
    assert read(text, "index_time=cruise_year")["index"] == {1991: 5, 1992: 6}
    assert read(text, "index_time=year")["index"] == {1990: 5, 1991: 6}


@pytest.mark.parametrize("time", ["NA", "spring", "15/06/1991", "37179"])
def test_a_value_needs_a_time(read, time):
    with pytest.raises(FileError, match=f"line 3: '{time}' in column 3 is not a year"):
        read(f"year,catch,timeI,obsI\n1990,10,1991,5\n1991,11,{time},6\n")


def test_python_reads_spicts_names(tmp_path):
    (path := tmp_path / "t.csv").write_text("timeC,obsC,timeI,obsI\n1990,10,1991.5,5\n1991,11,,")
    assert jf.io.read_table(path, ["catch", "index"])["index"].dropna().to_dict() == {1991.5: 5}


def test_any_series_may_have_years_of_its_own(tmp_path):
    (path := tmp_path / "t.csv").write_text("year,catch,year,ssb\n1990,10,1991,50\n1991,11,1992,60")
    table = jf.io.read_table(path, ["biomass", "catch"])
    assert table.index.tolist() == [1990, 1991, 1992]
    np.testing.assert_array_equal(table, [[np.nan, 10], [50, 11], [60, np.nan]])


@settings(
    derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(st.dictionaries(st.integers(1985, 1999), st.integers(0, 99), min_size=1))
def test_a_fit_gets_each_value_in_its_year_and_at_its_share(tmp_path, hundredths):
    survey = [f"{year}.{share:02},{year - 1900}" for year, share in hundredths.items()]
    catches = [f"{year},{catch}" for year, catch in CATCHES.items()]
    rows = map(",".join, zip(catches + [","] * 15, survey + [","] * 3, strict=False))
    (path := tmp_path / "t.csv").write_text("\n".join(["year,catch,index_time,index", *rows]))
    table = jf.io.read_table(path, ["catch", "index"])
    data = observations(table["catch"], table[["index"]], None, None)
    at = [data.years.index(year) for year in hundredths]
    assert np.exp(data.indices[at, 0]) == close_to([year - 1900 for year in hundredths])
    assert data.timing[at, 0] == close_to([share / 100 for share in hundredths.values()], abs=1e-9)
    assert np.exp(data.catches[data.years.index(1991), 0]) == close_to(11)


def test_cpue_is_an_index_and_effort_gives_one(read):
    assert read("year,catch,CPUE (kg/hour)\n1990,10,5")["cpue"] == {1990: 5}
    text = "year,catch,Effort (days)\n1990,10,4\n1991,11,0\n1992,12,2"
    assert read(text)["catch_per_effort"] == {1990.5: 2.5, 1992.5: 6}
    assert read(text, model=jf.models.Reed)["catch_per_effort"] == {1990: 2.5, 1992: 6}
    assert read("year,catch,effort,timing\n1990,10,4,0.5")["catch_per_effort"] == {1990.5: 2.5}
    assert read("year,catch,effort,timing\n1990,10,4,0.25")["catch_per_effort"] == {1990.25: 2.5}
    text = "year,capelin_catch,cod_catch,cod_effort,capelin CPUE\n1990,10,12,4,7"
    found = read(text, model=jf.models.CapelinCod)
    assert list(found.items())[2:] == [
        ("capelin_cpue", {1990: 7}),
        ("cod_catch_per_effort", {1990.5: 3}),
    ]


def test_catch_per_effort_follows_a_falling_stock_without_a_lag(read):
    # A stock of exp(-0.4 t), fished at F = 0.4 with a catchability of 1, yields all that it loses.
    rows = (f"{1990 + t},{np.exp(-0.4 * t) - np.exp(-0.4 * (t + 1))},0.4" for t in range(5))
    index = read("\n".join(["year,catch,effort", *rows]))["catch_per_effort"]
    stock = np.exp(-0.4 * (np.array(list(index)) - 1990))
    assert list(index.values()) == close_to(stock, rel=0.01)


def test_effort_is_not_counted_again_beside_an_index(read):
    text = "year,catch,effort,cpue\n1990,10,4,2.5"
    with pytest.warns(FileWarning, match=r"'effort' was not read.*--column effort=HEADER"):
        assert list(read(text)) == ["catch", "cpue"]
    assert list(read(text, "effort=effort", "cpue=cpue")) == ["catch", "cpue", "catch_per_effort"]


@pytest.mark.parametrize(
    "title", ["index_cv", "Index (CV)", "CPUE SE", "survey_sd", "index_upper", "indexCV"]
)
def test_an_error_is_not_offered_as_an_index(read, title):
    with pytest.warns(FileWarning, match=r"was not read\. The fit estimates one error") as caught:
        assert read(f"year,catch,index,{title}\n1990,10,5,0.2")["index"] == {1990: 5}
    assert "--column" not in str(caught[0].message)
