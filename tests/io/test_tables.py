import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxfish as jf
from jaxfish.io import FileError, FileWarning, read_table, write_table
from tests.close import close_to

WANTED = jf.models.Schaefer.state_variables + jf.models.Schaefer.control_variables
CLEAN = "year,biomass,catch\n1990,1200.5,300\n1991,1100,NA\n1992,950.25,280\n"
EXPECTED = [[1200.5, 300], [1100, np.nan], [950.25, 280]]


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, WANTED, **options)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace("biomass", "STOCKSIZE"),
        CLEAN.replace(",", "   "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Torsk, nordøst\r\n\r\nÅr;Biomass;Catch\r\n1990;1\xa0200,5;300\r\n1991;1\xa0100;\r\n"
        "1992;950,25;280\r\n;;\r\nKilde: ICES".encode("cp1252"),
        ' Catches , YEAR,Stock Biomass,note\n280,1992,950.25,"a, b"\n\n'
        '300,1990,"1,200.5"\nn/a,1991,"1,100"',
        "year;biomass "
        "(tonnes);catch_kt\n1990;1.200.500;300\n1991;1.100.000;-\n1992;950.250;280\nTotal;3;5",
        '"year","biomass","catch"\n"1",1990,1200.5,300\n"2",1991,1100,NA\n"3",1992,950.25,280\n',
        "year,biomass,catch\n,1000 t,million kg\n1990,1200.5,300\n1991,1100,NA\n1992,950.25,280\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    table = read(tmp_path, content)
    assert table.index.tolist() == [1990, 1991, 1992]
    np.testing.assert_allclose(table, EXPECTED)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Cod"],
        [],
        ["Year", "B", "C"],
        [1990, 1200.5, 300],
        [1991, 1100],
        [1992.0, "950,25", 280],
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx", WANTED, columns={"biomass": "b", "catch": "c"})
    np.testing.assert_allclose(table, EXPECTED)


def test_the_ices_export(shared):
    path = shared / "ices_summaries" / "barents_sea_2021.csv"
    cod, raw = (
        read_table(path, WANTED, stock="cod"),
        pd.read_csv(path).query("fishstock == 'cod.27.1-2'"),
    )
    assert cod.index.tolist() == list(range(1946, 2022))
    np.testing.assert_allclose(cod, raw[["SSB", "catches"]] / 1000)
    with pytest.raises(FileError, match=r"cap\.27\.1-2, cod\.27\.1-2, her"):
        read_table(path, WANTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1990,5,5", "line 5: the year 1990 is a duplicate of line 2"),
        (CLEAN.replace("1100", "-1100"), "line 3: -1100 in column 'biomass' is negative"),
        (CLEAN.replace("1100", "many"), "line 3: 'many' in column 'biomass' is not a number"),
        (CLEAN.replace("1100", "1,100,5"), "line 3: has 5 cells under 3 headers"),
        (CLEAN.replace("1991", "199l"), "line 3: '199l' in column 1 is not a year"),
        ("year;biomass;catch\n1990;1.234;5", "line 2: '1.234' in column 'biomass' could have"),
        (CLEAN.replace("1991", "#REF!"), "line 3: '#REF!' in column 1 is not a year"),
        ("year;biomass;catch\n1990;1.5;2,5", "does not go with the decimal mark"),
        ("year,stock,ssb,catch\n1990,1,2,3", "could each be 'biomass'"),
        ("year,b,catch\n1990,1,2", "no column is called 'biomass'"),
        ("year,biomass,catch\n", "no rows of numbers"),
        ("", "is empty"),
        (CLEAN.encode("utf-16-be"), "not text in a known encoding. Save it as UTF-8"),
        (b"PK\x03\x04 torn", "not a readable .xlsx"),
        pytest.param("1,2,3\n" * 4_000_000, "larger than the limit", id="huge"),
    ],
)
def test_doubtful_files_are_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, content)


def test_options_settle_what_the_file_leaves_open(tmp_path):
    text = "year;biomass;catch\n1990;1.234;5"
    assert read(tmp_path, text, decimal=",", units="tonnes").loc[1990].tolist() == [1.234, 0.005]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_column_without_a_unit_takes_its_neighbours_at_any_size(tmp_path, scale):
    with pytest.warns(FileWarning, match=r"'SSB' has none\. It was read in tonnes too"):
        table = read(tmp_path, f"year,SSB,catch (tonnes)\n1990,{5000 * scale},{620 * scale}")
    assert table.loc[1990].tolist() == close_to([5 * scale, 0.62 * scale])


@pytest.mark.parametrize("row", ["500,62000", "5000000,900"])
def test_no_other_unit_is_guessed_where_the_neighbours_is_unlikely(tmp_path, row):
    with pytest.raises(FileError, match=r"'SSB' has none\. Put one in its header"):
        read(tmp_path, f"year,SSB,catch (tonnes)\n1990,{row}")


def test_text_in_a_workbook_has_no_decimal_mark_by_default(tmp_path):
    book = openpyxl.Workbook()
    for row in (["year", "biomass", "catch"], [1990, "5.108", "1.969"]):
        book.active.append(row)
    book.save(path := tmp_path / "text.xlsx")
    with pytest.raises(FileError, match=r"'5\.108' in column 'biomass' could have a decimal mark"):
        read_table(path, WANTED)
    assert read_table(path, WANTED, decimal=",").loc[1990].tolist() == [5108, 1969]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["Östersjö €", "Þorskur ×", "morue séchée", "cod – 4/7d"])
def test_a_name_is_read_as_it_was_written(tmp_path, name, encoding):
    text = f"species,year,biomass,catch\n{name},1990,5,1\nother,1991,6,2\n"
    assert read(tmp_path, text.encode(encoding), stock=name).index.tolist() == [1990]


@pytest.mark.parametrize(
    "text",
    [
        "species,year,biomass,catch\ncod,1990,9,1\ncod,1991,8,2\nhaddock,1992,2,1",
        "year,Stock,SSB,catch\n1990,cod.27.1,9,1\n1992,had.27.1,2,1\n1991,COD.27.1.,8,2",
        "Stock name,year,stock,catch\ncod,1990,9,1\n,1991,8,2\nhaddock,1992,2,1\nSource: ICES",
        "species,year,biomass,catch\ncod\n,1990,9,1\n,1991,8,2\nhaddock\n,1992,2,1",
        "species,stock_id,year,biomass,catch\nfish,cod,1990,9,1\nfish,cod,1991,8,2\nfish,had,1992,2,1",
        "species,year,biomass,catch\n,,t,t\ncod,1990,9000,1000\ncod,1991,8000,2000\nhad,1992,2,1",
    ],
)
def test_a_column_of_stocks_is_a_key(tmp_path, text):
    table = read(tmp_path, text, stock="cod")
    assert (table.index.tolist(), table.values.tolist()) == ([1990, 1991], [[9, 1], [8, 2]])
    with pytest.raises(FileError, match=r"holds the stocks .*cod.*had.*: choose one with `stock`"):
        read(tmp_path, text)


@pytest.mark.parametrize("names", [["cod", "had", "cod", ""], ["", "cod", "", "had"]])
def test_a_row_of_no_clear_stock_is_refused(tmp_path, names):
    rows = [f"{name},{1990 + at},9,1" for at, name in enumerate(names)]
    with pytest.raises(FileError, match="the column 'species' is empty here"):
        read(tmp_path, "\n".join(["species,year,biomass,catch", *rows]), stock="cod")


def test_stocks_may_go_by_numbers(tmp_path):
    text = "stock,year,biomass,catch\n1,1990,9,1\n1,1991,8,2\n2,1992,2,1\n2,1993,3,1"
    assert read(tmp_path, text, stock="2").index.tolist() == [1992, 1993]
    with pytest.raises(FileError, match="holds the stocks 1, 2"):
        read(tmp_path, text)


def test_a_unit_that_is_unknown_or_outside_the_header_is_named(tmp_path):
    text, columns = "year,B (100 t),C (mt)\n1990,5,7", {"biomass": "B", "catch": "C (mt)"}
    with pytest.raises(ValueError, match="Cannot convert catch from 'mt'"):
        read(tmp_path, text, columns=columns)
    table = read(tmp_path, text, columns=columns, units={"catch": "kt"})
    assert table.loc[1990].tolist() == [0.5, 7]
    for text in ("Weights in tonnes\n" + CLEAN, CLEAN + "All weights are in tonnes"):
        with pytest.warns(FileWarning, match="speaks of tonnes, but no header gives a unit"):
            read(tmp_path, text)


def test_landings_stand_in_for_catches_that_are_all_zero(tmp_path):
    with pytest.warns(FileWarning, match="'catches' is empty or 0, so 'landings' was read"):
        table = read(tmp_path, "year,SSB,catches,landings\n1990,50,0,7\n1991,60,0.0,8")
    assert table["catch"].tolist() == [7, 8]


EXPORT = (
    "FishStock,AssessmentYear,Purpose,Year,StockSize,StockSizeUnits,CatchesLadingsUnits,Catches"
)


def test_the_latest_advice_is_read_unless_another_assessment_is_chosen(tmp_path):
    sizes = {"2020,Advice": 1000, "2021,Advice": 2000, "2022,Benchmark": 3000}
    rows = [f"cod,{key},2019,{size},tonnes,kt,7" for key, size in sizes.items()]
    text = "\n".join([EXPORT, *rows])
    with pytest.warns(FileWarning, match="The one read is 2021, Advice"):
        assert read(tmp_path, text).values.tolist() == [[2, 7]]
    assert read(tmp_path, text, assessment=2020).values.tolist() == [[1, 7]]
    assert read(tmp_path, text, assessment="benchmark").values.tolist() == [[3, 7]]
    with pytest.raises(FileError, match="2020, Advice; 2021, Advice; 2022, Benchmark"):
        read(tmp_path, text, assessment=1999)


def test_an_exports_units_may_be_absent_or_no_mass(tmp_path):
    with pytest.warns(FileWarning, match="gives 'Catches' no unit"):
        table = read(tmp_path, f"{EXPORT}\ncod,2020,Advice,2019,5000,tonnes,,700")
    assert table.loc[2019].tolist() == close_to([5, 0.7])
    with pytest.raises(FileError, match="'Stock Size: Relative', a relative index"):
        read(tmp_path, f"{EXPORT}\ncod,2020,Advice,2019,1.1,Stock Size: Relative,tonnes,700")
    with pytest.raises(ValueError, match="Cannot convert biomass from 'kg/hour'"):
        read(tmp_path, f"{EXPORT}\ncod,2020,Advice,2019,1.1,kg/hour,tonnes,700")


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        ("><f>B2*2</f><v>10</v>", 10),
        (' t="str"><f>B2*2</f><v></v>', np.nan),
        ("><f>B2*2</f><v>0</v>", None),
    ],
    ids=["a number", "empty text", "a zero that awaits calculation"],
)
def test_a_formula_gives_its_saved_value(tmp_path, saved, expected):
    book = openpyxl.Workbook()
    for row in (["year", "biomass", "catch"], [1990, 5, 1], [1991, "=B2*2", 1]):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub("><f>.*?(?=</c>)", saved, old.read(name).decode()))
    if expected is None:
        with pytest.raises(FileError, match="is a formula with no saved value"):
            read_table(tmp_path / "b.xlsx", WANTED)
    else:
        np.testing.assert_equal(
            read_table(tmp_path / "b.xlsx", WANTED).loc[1991, "biomass"], expected
        )


@pytest.mark.filterwarnings("ignore::jaxfish.io.FileWarning")
@settings(
    derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 9),
    st.binary(max_size=4) | st.text(max_size=4).map(str.encode),
)
def test_damage_gives_a_table_or_our_own_error(tmp_path, at, cut, junk):
    try:
        table = read(tmp_path, CLEAN[:at].encode() + junk + CLEAN[at + cut :].encode())
    except FileError:
        return
    assert list(table) == ["biomass", "catch"]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(
        pd.DataFrame({"=name": ["=1+1", "@x", "fine"], "n": [-1, 2, 3]}), tmp_path / "t.csv"
    )
    assert (tmp_path / "t.csv").read_text() == "'=name,n\n'=1+1,-1\n'@x,2\nfine,3\n"


def test_a_workbooks_number_that_is_too_large_is_refused_by_its_place(tmp_path):
    book = openpyxl.Workbook()
    for row in (["year", "biomass", "catch"], [1990, 777, 300]):
        book.active.append(row)
    book.save(tmp_path / "sound.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "sound.xlsx") as sound,
        zipfile.ZipFile(tmp_path / "huge.xlsx", "w") as huge,
    ):
        for name in sound.namelist():
            huge.writestr(name, sound.read(name).replace(b"<v>777</v>", b"<v>1e999</v>"))
    with pytest.raises(FileError, match="line 2: 'inf' in column 'biomass' is too large"):
        read_table(tmp_path / "huge.xlsx", WANTED)
