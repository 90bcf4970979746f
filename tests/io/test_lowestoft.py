import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxfish.io import (
    FileError,
    FileWarning,
    read_age_table,
    read_lowestoft,
    read_lowestoft_table,
    write_lowestoft,
)

HEAD = "Catch\n1 2\n1990 1991\n3 5\n"
CLEAN = HEAD + "1\n1.5 2 3\n4 NA 6\n"
SURVEY = "Surveys\n105\nWinter 2\n1990 1991\n1 1 0.1 0.2\n3 4\n1 10 20\n2 30 -1\n"
EXPECTED = [[1.5, 2, 3], [4, np.nan, 6]]
seeded = settings(
    derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def saved(folder, content, name="cn.dat"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("Catch", "Fangst i nordøst").replace("\n", "\t\r\n").encode("cp1252")
        + b"\x1a",
        CLEAN.replace("Catch", "2011 data").encode("utf-16"),
        CLEAN.replace("Catch", "# no title"),
        CLEAN.replace(" ", ",").replace("NA", ""),
        CLEAN.replace("1.5", "1,5"),
        HEAD + "1 # a matrix\n\n0.15D1 2 3 0\n4 -1 6 0 t\nSource: ICES",
        HEAD + "1\n1.5 2\n3\n4 NA\n6\n",
    ],
)
def test_ordinary_irregularities(tmp_path, content):
    table = read_lowestoft_table(saved(tmp_path, content))
    assert (table.index.tolist(), table.columns.tolist()) == ([1990, 1991], [3, 4, 5])
    np.testing.assert_array_equal(table, EXPECTED)


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("1.5 2 3\n4 NA 6\n7 8 9\n7 8 9", "line 8: 2 rows from here on were dropped"),
        ("1.5 2 3 9\n4 NA 6 9", "line 6: the rows have 4 values, and the header's ages call for 3"),
        ("1990 1.5 2 3\n1991 4 NA 6", "line 6: the rows start with their year"),
        ("1.5 2 3 1990\n4 NA 6 1991", "line 6: the rows end with their year"),
        ("3 4 5+\n1.5 2 3\n4 NA 6", "line 6: this row lists the ages"),
    ],
)
def test_nothing_is_dropped_in_silence(tmp_path, rows, warning):
    with pytest.warns(FileWarning, match=f"cn.dat, {warning}"):
        table = read_lowestoft_table(saved(tmp_path, f"{HEAD}1\n{rows}"))
    np.testing.assert_array_equal(table, EXPECTED)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("2\n1 2 3", [[1, 2, 3]] * 2),
        ("3\n7", [[7] * 3] * 2),
        ("5\n1\n2", [[1] * 3, [2] * 3]),
        ("5\n1 2", [[1] * 3, [2] * 3]),
    ],
)
def test_format_identifiers(tmp_path, body, expected):
    assert read_lowestoft_table(saved(tmp_path, HEAD + body)).values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + "1\n1 2 3\n", "line 6: the file ends here, before the row for 1991"),
        (HEAD + "1\n1 2\n4 5 6\n7 8 9", "line 6: the row has 2 numbers, not 3"),
        (HEAD + "1\n1 2 3\n4 5 5 6", "line 7: the row has 4 numbers, and most have 3"),
        (CLEAN.replace("NA", "five"), "line 7: 'five' is not a number"),
        (CLEAN.replace("1991", "999999999999"), "line 3: .* past the limit"),
        (HEAD + "1\n1990 2 3\n1991 5 6", "line 6: the rows start with their year, and then"),
        (HEAD + "4\n1", "line 5: the format identifier is 4"),
        (CLEAN.replace("1.5", "1,500"), "line 6: the comma in '1,500'"),
    ],
)
def test_faults_are_named_with_file_and_line(tmp_path, content, message):
    with pytest.raises(FileError, match=f"cn.dat, {message}"):
        read_lowestoft_table(saved(tmp_path, content))


def test_an_index_from_windows_and_years_that_do_not_match(tmp_path):
    for name, content in {
        "Canum.TXT": CLEAN,
        "weca.txt": HEAD + "3\n2",
        "fleet.txt": SURVEY,
    }.items():
        saved(tmp_path, content, name)
    names = ["****", "C:\\vpa\\CANUM.txt", ".\\weca.txt", *["****"] * 7, "FLEET.TXT "]
    data = read_lowestoft(saved(tmp_path, "\r\n".join(["Cod", "1", *names]), "cod.idx"))
    np.testing.assert_array_equal(
        data["survey_catch"].sel(fleet="Winter 2", age=[3, 4]), [[10, 20], [30, np.nan]]
    )
    saved(tmp_path, HEAD.replace("1990", "1991") + "3\n2", "weca.txt")
    uncovered = r"weca.txt, line 3: the years 1991-1991 do not cover"
    with pytest.warns(FileWarning, match=uncovered):
        assert (read_lowestoft(tmp_path)["catch_weight"] == 2).all()
    saved(tmp_path, HEAD.replace("1990", "1991") + "1\n2 2 2", "weca.txt")
    with pytest.raises(FileError, match=uncovered):
        read_lowestoft(tmp_path)


@pytest.mark.parametrize(
    ("stock", "cell", "value", "fleets"),
    [
        ("nea_cod", (1947, 4), 13192, 4),
        ("nss_herring", (1989, 6), 324.29, 3),
        ("ns_haddock", (2011, 2), 60149, 5),
        ("herring_irlw", (1958, 2), 3349, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*natmor.txt, line 61")  # 56 rows for 55 years
def test_real_sets_read_and_survive_being_written(shared, tmp_path, stock, cell, value, fleets):
    data = read_lowestoft(shared / stock)
    assert (data["catch_numbers"].loc[cell], data.sizes.get("fleet", 0)) == (value, fleets)
    write_lowestoft(data, tmp_path)
    xr.testing.assert_equal(read_lowestoft(tmp_path), data)


@settings(seeded, max_examples=25)
@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.integers(1, 6))
def test_write_then_read_is_the_identity(tmp_path, seed, years, ages):
    random = np.random.default_rng(seed)
    values = 10 ** random.uniform(-20, 20, (years, ages))
    values[1:-1, 1:-1] *= random.choice([0, 1, np.nan], values[1:-1, 1:-1].shape)
    axes = {"year": 1900 + np.arange(years), "age": np.arange(ages)}
    data = xr.Dataset({"catch_numbers": (("year", "age"), values)}, axes)
    write_lowestoft(data, tmp_path)
    xr.testing.assert_equal(read_lowestoft(tmp_path), data)


@pytest.mark.filterwarnings("ignore::jaxfish.io.FileWarning")
@settings(seeded, max_examples=300)
@given(
    st.booleans(),
    st.integers(0, 60),
    st.integers(0, 12),
    st.binary(max_size=3) | st.text('0 9-.,;\n#"e', max_size=5).map(str.encode),
)
def test_damage_gives_data_or_our_own_error(tmp_path, in_survey, at, cut, junk):
    for name, text in (("cn.dat", CLEAN), ("survey.dat", SURVEY)):
        damaged = text[:at].encode() + junk + text[at + cut :].encode()
        saved(tmp_path, damaged if in_survey == (name == "survey.dat") else text, name)
    try:
        data = read_lowestoft(tmp_path)
    except FileError:
        return
    assert data["catch_numbers"].dims == ("year", "age")


@pytest.mark.parametrize(
    "content",
    [
        "year,,3.0e+00,4,5\n1990,,1.5,2,3\n1991,,4,,6\n",
        "year,3,4,5+\n1991,4,NA,6\n1990,1.5,2,3\n",
        "Catch\n\nAge;1990;1991\n3;1,5;4\n4;2;\n5+;3;6\nSource: ICES",
        '"","X3","X4","X5"\n"1990",1.5,2,3\n"1991",4,-1,6\n',
        '"","year","3","4","5"\n"1",1990,1.5,2,3\n"2",1991*,4,NA,6\n',
        "year,3,4,5,Remarks\n1990,1.5,2,3,revised\n1991,4,,6\n",
        ",Age,,\nYear,3,4,5+\n1990,1.5,2,3\n1991,4,,6\n",
        "Year,Age,,\n,3 wr,4 wr,5 wr\n1990,1.5,2,3\n1991,4,,6\n",
        "YEAR,1990,1991\nAGE\n3,1.5,4\n4,2,\n+gp,3,6\nTOTALNUM,6.5,10\nTONSLAND,9,9\n",
        "Table,3\nAge,1990,1991,Total\n3,1.5,4,5.5\n4,2,,2\n+gp,3,6,9\nTOTAL,6.5,10,16.5\n",
        "age,year,unit,iter,data\n3,1990,all,1,1.5\n4,1990,all,1,2\n5,1990,all,1,3\n"
        "3,1991,all,1,4\n5,1991,all,1,6\n",
        '"Year" "Age" "n"\n"1" 1990 3 1.5\n"2" 1990 4 2\n"3" 1990 5+ 3\n'
        '"4" 1991 3 4\n"5" 1991 5+ 6',
    ],
)
def test_age_tables_either_way_round(tmp_path, content):
    table = read_age_table(saved(tmp_path, content, "table.csv"))
    assert (table.index.tolist(), table.columns.tolist()) == ([1990, 1991], [3, 4, 5])
    np.testing.assert_array_equal(table, EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,3,four,5\n1990,1,2,3\n", "line 1: the header 'four' in column 3 is not an age"),
        ("year,catch\n1990,1\n1991,2\n", "line 1: the header 'catch' in column 2"),
        ("Year class,3,4\n1990,1,2\n", "is by year class"),
        ("1990,1,5\n1991,2,6\n", "has no header row"),
        ("year,age,n\n1990,3,1\n1990,3,2\n", "line 3: age 3 in 1990 repeats line 2"),
        ("year,age,n,weight\n1990,3,1,2\n", "'n', 'weight': name the one column of values"),
    ],
)
def test_a_doubtful_age_table_is_refused_with_the_cell(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read_age_table(saved(tmp_path, content, "table.csv"))


@pytest.mark.parametrize(
    ("text", "lacks"),
    [
        ("1990,1991,1992\n10,12,9\n20,18,22\n", "ages"),
        ("1,2,3\n5108,19696,25876\n4612,21900,28998\n", "years"),
        ("age1,age2,age3\n1990,900,400\n1991,800,300\n", "years"),
        ("recruits,2,3\n5108,19696,25876\n4612,21900,28998\n", "years"),
        ('"","1","2"\n"1",5108,19696\n"2",4612,21900\n', "years"),
        ("1,2,3\n0.2,0.2,0.2\n0.3,0.2,0.2\n", "years"),
    ],
)
def test_a_table_without_its_column_of_labels_is_refused(tmp_path, text, lacks):
    with pytest.raises(FileError, match=f"line 2: has no column of {lacks}"):
        read_age_table(saved(tmp_path, text, "table.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "species,year,age,n\ncod,1990,1,5\ncod,1990,2,3\nhaddock,1991,1,9\nhaddock,1991,2,8\n",
        "stock,year,1,2\ncod,1990,5,3\nhaddock,1991,9,8\n",
        "year,1,2,Species\n1990,5,3,cod\n1991,9,8,haddock\n",
    ],
)
def test_an_age_table_of_several_stocks_gives_the_chosen_one(tmp_path, text):
    path = saved(tmp_path, text, "table.csv")
    assert read_age_table(path, stock="cod").to_dict("index") == {1990: {1: 5, 2: 3}}
    with pytest.raises(FileError, match="holds the stocks cod, haddock"):
        read_age_table(path)
