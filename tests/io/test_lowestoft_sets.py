"""Which file of a set holds what, and what other programs need of a set that we write."""

import itertools
import re
import warnings

import numpy as np
import pytest
import xarray as xr

from jaxfish.io import FileError, FileWarning, read_lowestoft, write_lowestoft

# By the order of an index: the working groups' name, the format identifier and the values.
FILES = {
    "landings": ("caton", 5, "70\n80"),
    "catch_numbers": ("canum", 1, "10 20 30\n15 25 35"),
    "catch_weight": ("weca", 2, "0.4 1.1 1.5"),
    "stock_weight": ("west", 2, "0.3 1.0 1.4"),
    "natural_mortality": ("natmor", 3, "0.2"),
    "maturity": ("matprop", 2, "0.1 0.6 1"),
    "f_before_spawning": ("fprop", 3, "0.25"),
    "m_before_spawning": ("mprop", 3, "0.35"),
}
FIRST_VALUES = {role: float(values.split()[0]) for role, (_, _, values) in FILES.items()}
SURVEY = "Surveys\n101\nWinter\n1990 1991\n1 1 0 0\n1 2\n1 10 20\n1 30 40\n"


def table(folder, name, code, form, values):
    (folder / name).write_text(f"Title\n1 {code}\n1990 1991\n1 3\n{form}\n{values}\n")
    return name


def files(folder, pattern="{name}.txt", code=None):
    """Write the set, and give its names in the order of an index."""
    return [
        table(folder, pattern.format(name=name, number=number), code or number, form, values)
        for number, (name, form, values) in enumerate(FILES.values(), 1)
    ]


def indexed(folder, names):
    (folder / "index.txt").write_text("\n".join(["Stock", "1", *names]))
    return folder / "index.txt"


def first_values(data):
    return {role: data[role].values.flat[0] for role in FILES if role in data}


@pytest.mark.parametrize("pattern", ["{name}.txt", "had-{name}.DAT", "file{number}.txt"])
@pytest.mark.parametrize("code", [None, 2], ids=["own codes", "copied codes"])
def test_no_omission_or_swap_misplaces_a_file_in_silence(tmp_path, pattern, code):
    names = files(tmp_path, pattern, code)
    assert first_values(read_lowestoft(indexed(tmp_path, names))) == FIRST_VALUES
    by_place_alone = code and "number" in pattern
    orders = [names[:at] + names[at + 1 :] for at in range(len(names))]
    for a, b in [] if by_place_alone else itertools.combinations(range(len(names)), 2):
        orders.append([names[{a: b, b: a}.get(at, at)] for at in range(len(names))])
    for order in orders:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                found = first_values(read_lowestoft(indexed(tmp_path, order)))
            except FileError:
                assert "number" in pattern, order
                continue
        if "name" in pattern:
            assert found == FIRST_VALUES, order
        else:
            assert found.items() <= FIRST_VALUES.items() or said, order


def test_an_old_runs_f_does_not_take_the_place_of_an_omitted_line(tmp_path):
    names = [*files(tmp_path)[:-1], table(tmp_path, "old.txt", 9, 3, "0.4")]
    with pytest.warns(FileWarning, match="does not list mprop.txt"):
        assert first_values(read_lowestoft(indexed(tmp_path, names))) == FIRST_VALUES


def test_a_file_with_an_odd_name_is_known_by_its_code(tmp_path):
    (tmp_path / files(tmp_path)[-1]).rename(tmp_path / "before.txt")
    with pytest.warns(FileWarning, match="before.txt: was read as m_before_spawning"):
        assert first_values(read_lowestoft(tmp_path)) == FIRST_VALUES


def test_a_faulty_file_is_left_out_only_if_it_is_not_needed(tmp_path):
    files(tmp_path)
    table(tmp_path, "caton.txt", 1, 5, "70")
    with pytest.warns(FileWarning, match="caton.txt, line 6: the file ends here.* was left out"):
        assert "landings" not in read_lowestoft(tmp_path)
    (tmp_path / "caton.txt").replace(tmp_path / "natmor.txt")
    with pytest.raises(FileError, match="line 6: the file ends here"):
        read_lowestoft(tmp_path)


def test_one_file_may_serve_for_both_weights(tmp_path):
    index = indexed(tmp_path, [name.replace("west", "weca") for name in files(tmp_path)])
    with pytest.warns(FileWarning, match="lists weca.txt twice. .* stock_weight, not west.txt"):
        read_lowestoft(index)
    (tmp_path / "west.txt").unlink()
    data = read_lowestoft(index)
    assert first_values(data) == FIRST_VALUES | {"stock_weight": 0.4}


@pytest.mark.parametrize("pattern", ["COD{name}.TXT", "cod_{name}_2018.dat", "file{number}.dat"])
def test_a_folder_without_an_index(tmp_path, pattern):
    files(tmp_path, pattern)
    (tmp_path / "SurveyIndex.txt").write_text(SURVEY)
    (tmp_path / "readme.txt").write_text("Notes\n2018\non the files\n")
    data = read_lowestoft(tmp_path)
    assert (first_values(data), data.sizes["fleet"]) == (FIRST_VALUES, 1)


def test_two_sets_or_two_tuning_files_are_not_chosen_between(tmp_path):
    names = files(tmp_path, "cod_{name}.txt")
    files(tmp_path, "had_{name}.txt")
    with pytest.raises(FileError, match="several sets"):
        read_lowestoft(tmp_path)
    surveys = [tmp_path / "tun_2017.dat", tmp_path / "tun_2018.dat"]
    for path in surveys:
        path.write_text(SURVEY)
    with pytest.warns(FileWarning, match="tun_2017.dat, tun_2018.dat. None was read"):
        assert "fleet" not in read_lowestoft(indexed(tmp_path, names)).dims
    assert read_lowestoft(tmp_path, survey=surveys).sizes["fleet"] == 2


def test_landings_and_discards_make_the_catch(tmp_path):
    table(tmp_path, "ln.dat", 2, 1, "10 20 30\n15 25 35")
    table(tmp_path, "dn.dat", 22, 1, "30 0 NA\n5 0 0")
    table(tmp_path, "lw.dat", 3, 3, "2")
    table(tmp_path, "dw.dat", 23, 3, "1")
    with pytest.warns(FileWarning, match="was added to ln.dat .* 1 missing cells count as 0"):
        data = read_lowestoft(tmp_path).sel(year=1990)
    assert data["catch_numbers"].values.tolist() == [40, 20, 30]
    assert data["catch_weight"].values.tolist() == [1.25, 2, 2]
    (tmp_path / "dn.dat").rename(tmp_path / "ibn.dat")
    with pytest.warns(FileWarning, match="comes from ln.dat, and leaves out ibn.dat"):
        read_lowestoft(tmp_path)


def test_flrs_own_set_gives_the_total_catch(shared):
    data = read_lowestoft(shared / "flr_plaice")
    assert round(float(data["catch_numbers"].sum()) / 1e6, 1) == 48.4  # billion fish
    landed = data["catch_numbers"] * data["landed_fraction"] * data["landing_weight"]
    np.testing.assert_allclose(landed.sum("age"), data["landings"], rtol=1e-4)


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("1990 2 20 40\n1991 2 60 80", "start with their year.* effort comes next"),
        ("1990 10 20\n1991 30 40", "start with their year.* effort is taken as 1"),
        ("1 10 20\n1 30 40\n1 50 60", "line 9: this row was dropped"),
    ],
)
def test_what_a_tuning_file_has_too_much_of_is_named(tmp_path, rows, warning):
    files(tmp_path)
    (tmp_path / "fleet.txt").write_text(SURVEY[: SURVEY.index("1 10")] + rows)
    with pytest.warns(FileWarning, match=warning):
        data = read_lowestoft(tmp_path).isel(fleet=0).sel(age=[1, 2])
    assert (data["survey_catch"] / data["survey_effort"]).values.tolist() == [[10, 20], [30, 40]]


@pytest.fixture
def unusual(tmp_path):
    """No landings, a survey with a missing year and an odd name, and an index of biomass."""
    files(tmp_path)
    (tmp_path / "caton.txt").unlink()
    survey = "S\n102\n3rd quarter\n1989 1991\n1 1 0 0\n0 1\n1 10 20\nNA NA NA\n1 30 40\n"
    (tmp_path / "fleet.txt").write_text(survey + "Øya\n1990 1991\n1 1 0 0\n-1 -1\n2 8\n2 6\n")
    return read_lowestoft(tmp_path)


def test_a_written_set_keeps_the_rules_of_flr_and_sam(tmp_path, unusual):
    write_lowestoft(unusual, tmp_path / "out")

    def lines(name):
        return (tmp_path / "out" / name).read_text().splitlines()

    # FLR opens the index's first file, and takes the stock's years and ages from it.
    landings = lines(lines("index.txt")[2])
    assert landings[1:5] == ["1 1", "1990 1991", "1 3", "5"]
    assert [float(line) for line in landings[5:]] == [71, 86]
    # SAM starts a fleet at each line that starts with a letter, and at no other.
    survey = lines("survey.dat")[2:]
    starts = [at for at, line in enumerate(survey) if re.match("[A-Za-z#]", line)]
    assert (starts, len(survey)) == ([0, 7], 13)

    again = read_lowestoft(tmp_path / "out")
    assert again["biomass_index"].sel(year=[1990, 1991]).values.tolist() == [[4, 3]]
    names = {"fleet": ["Fleet 3rd quarter"], "biomass_fleet": ["Fleet Øya"]}
    xr.testing.assert_equal(again, unusual.assign_coords(names))


def test_a_file_left_from_an_earlier_set_is_named(tmp_path, unusual):
    write_lowestoft(unusual.isel(fleet=0), tmp_path / "out")
    assert read_lowestoft(tmp_path / "out").sizes["fleet"] == 1
    with pytest.warns(FileWarning, match="survey.dat: is not of this set"):
        write_lowestoft(unusual[list(FILES)[1:]], tmp_path / "out")
