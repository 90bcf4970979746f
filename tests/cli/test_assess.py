import pytest

from tests.close import close_to
from tests.compiles import compiled_programs

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("path", "options", "year", "spawning_biomass"),
    [
        # A year's spawning biomass as ICES has it, which a converged VPA should come near.
        ("nea_cod", ["--mean-f-ages", "5-10"], 1946, 990934),
        pytest.param("nss_herring", [], 2008, 7000, marks=slow),
        pytest.param("ns_haddock/hadividx.dat", [], None, None, marks=slow),
        pytest.param("herring_irlw", ["--terminal-f", 0.3], None, None, marks=slow),
    ],
)
def test_real_stocks(run, shared, tmp_path, path, options, year, spawning_biomass):
    with compiled_programs() as names:
        result = run("assess", shared / path, *options, "--peels", 2, "--out", tmp_path, "--json")
    gaps = path == "nss_herring"
    assert len(names) <= 3 + gaps, names  # the VPA, the reference points and the forecast
    summary = {row["year"]: row for row in result["summary"]}
    assert all(0 < row["mean_f"] < 2 and row["recruits"] > 0 for row in summary.values())
    if year:
        assert summary[year]["spawning_biomass"] == close_to(spawning_biomass, rel=0.2)
    options = sorted(result["catch_options"], key=lambda row: row["f"])
    assert options[0]["catch"] == 0
    assert [row["catch"] for row in options] == sorted(row["catch"] for row in options)
    assert len(result["retrospective"]) == 3
    assert len(list(tmp_path.glob("*.png"))) == 1 + len(result["fleets"])


def test_a_stock_without_surveys_asks_for_a_terminal_f(run, shared):
    assert "--terminal-f" in run("assess", shared / "herring_irlw", refused=True)
