import pytest

from jaxfish.studies.observed_sea import food, history, realism
from jaxfish.studies.runs import Runs
from tests.close import close_to
from tests.manual import page


def quoted(value, digits):
    return f"{value:,.{digits}f}"


@pytest.mark.slow
@pytest.mark.long
def test_the_observed_sea_is_as_real_as_the_manual_says():
    table = realism.beside_the_real_sea(Runs(32)).table.set_index(["case", "quantity"])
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
    for row in food.worth_of_capelin(Runs(32)).table.itertuples(index=False):
        cells = map(quoted, row[1:5], (0, 0, 2, 0))
        assert f"| {row[0]} | {' | '.join(cells)} |" in page("observed_sea")
    for row in history.optimal_history(Runs(32)).table.itertuples():
        assert f"| {row.quantity} | {row.ours:.2f} |" in page("observed_sea")
