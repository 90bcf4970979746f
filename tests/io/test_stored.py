import numpy as np
import pytest
import xarray as xr

import jaxfish as jf
from jaxfish import io
from jaxfish.control.problems.labels import labels_of


@pytest.fixture(scope="module")
def solution():
    """Made-up tables, with an uneven axis, a matrix among the parameters, and the other scheme."""
    model = jf.models.Schaefer(cost=900.0, noise=[[0.1]])
    grid, random = jf.Grid([4000 * np.linspace(0, 1, 51) ** 2]), np.random.default_rng(0)
    tables = (jf.GridFunction(grid, random.random(shape)) for shape in (51, (51, 1), 51))
    status = map(np.asarray, (1e-7, True, 5, 0.0))
    scheme, labels = jf.SemiLagrangian(0.1), labels_of(model, states=1, controls=1)
    return jf.Solution(*tables, *status, scheme, model.parameters(), labels)


def test_a_saved_solution_gives_the_same_policy(solution, tmp_path):
    io.save_solution(solution, tmp_path / "s.nc")
    loaded, x = io.load_solution(tmp_path / "s.nc"), np.linspace(0, 4000, 77)[:, None]
    np.testing.assert_array_equal(loaded.policy(x), solution.policy(x))
    assert (loaded.labels, loaded.scheme.step) == (solution.labels, 0.1)
    assert (loaded.parameters["cost"], loaded.parameters["noise"].tolist()) == (900, [[0.1]])
    assert xr.load_dataset(tmp_path / "s.nc")["catch"].units == "thousand tonnes/year"


def test_a_failed_write_leaves_the_earlier_file_whole(solution, tmp_path, monkeypatch):
    io.save_solution(solution, path := tmp_path / "s.nc")
    before = path.read_bytes()

    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        io.save_dataset(xr.Dataset(), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_damage_is_noticed(solution, tmp_path):
    io.save_solution(solution, path := tmp_path / "s.nc")
    whole, number = path.read_bytes(), np.asarray(solution.value.values[20]).tobytes()
    for content in (whole[: len(whole) // 2], b"text", whole.replace(number, bytes(8))):
        path.write_bytes(content)
        with pytest.raises(io.FileError, match="damaged"):
            io.load_solution(path)


def test_other_kinds_and_later_formats_are_named(tmp_path):
    io.save_dataset(xr.Dataset(), path := tmp_path / "s.nc", "paths")
    with pytest.raises(io.FileError, match="kind 'paths', not 'solution'"):
        io.load_solution(path)
    xr.Dataset(attrs={"jaxfish_format": 99}).to_netcdf(path)
    with pytest.raises(io.FileError, match=r"format 99.*upgrade"):
        io.load_solution(path)


def test_parameters_go_back_into_their_own_model_only(tmp_path):
    io.save_parameters(jf.models.Fox(growth=1 / 3, noise=[[0.2]]), path := tmp_path / "p.json")
    loaded = io.load_parameters(jf.models.Fox(), path)
    assert (loaded.growth, loaded.noise.tolist()) == (1 / 3, [[0.2]])
    with pytest.raises(io.FileError, match="of Fox, not of Schaefer"):
        io.load_parameters(jf.models.Schaefer(), path)
    path.write_text(path.read_text().replace('"growth": 0.3', '"groth": 0.3'))
    with pytest.raises(io.FileError, match="Did you mean 'growth'"):
        io.load_parameters(jf.models.Fox(), path)


def test_a_scenario_files_remove_ridge_must_be_true_or_false(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text('[strategies]\nbest = { solution = "s.nc", remove_ridge = "yes" }\n')
    with pytest.raises(io.FileError, match=r"best\.remove_ridge must be true or false, not 'yes'"):
        io.read_experiment(path)
