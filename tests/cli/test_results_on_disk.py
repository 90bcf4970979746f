"""A command replaces its own last run, whole, and nothing else."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxfish as jf
from jaxfish.io import FileWarning
from jaxfish.io.results import ResultFolder
from tests.close import close_to

SOLVE = "solve", "schaefer", "--set", "demand_slope=0.02", "--grid", 51
CONTROL = Path(__file__).parent / "cases" / "control"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def visible(folder):
    return {name: text.decode() for name, text in contents(folder).items() if name[0] != "."}


def publish(path, files, command="solve", inputs=()):
    folder = ResultFolder(path, command, inputs)
    try:
        for name, text in files.items():
            folder.add(name, lambda place, text=text: place.write_text(text))
        folder.publish()
    finally:
        folder.discard()


def test_a_run_replaces_all_of_the_last_and_nothing_else(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    publish(tmp_path, {"a.csv": "1", "b.csv": "1"})
    (tmp_path / "a.csv").chmod(0o600)
    publish(tmp_path, {"a.csv": "2", "c.csv": "2"})
    assert visible(tmp_path) == {"a.csv": "2", "c.csv": "2", "notes.csv": "mine"}
    assert (tmp_path / "a.csv").stat().st_mode & 0o777 == 0o600


def test_a_users_file_or_an_edited_result_is_set_aside(tmp_path):
    publish(tmp_path, {"a.csv": "1", "b.csv": "1"})
    (tmp_path / "b.csv").write_text("edited")
    (tmp_path / "c.csv").write_text("mine")
    with pytest.warns(FileWarning, match=r"moved b\.csv, c\.csv to .*set_aside_1"):
        publish(tmp_path, {"a.csv": "2", "c.csv": "2"})
    kept = {"set_aside_1/b.csv": "edited", "set_aside_1/c.csv": "mine"}
    assert visible(tmp_path) == {"a.csv": "2", "c.csv": "2", **kept}


def test_another_commands_results_stay_and_are_named_unless_they_were_read(tmp_path):
    publish(tmp_path, {"solution.nc": "1"})
    publish(tmp_path, {"paths.nc": "2"}, "simulate", [tmp_path / "solution.nc"])
    with pytest.warns(
        FileWarning, match=r"also holds paths\.nc, from an earlier `jaxfish simulate`"
    ):
        publish(tmp_path, {"solution.nc": "3"})
    assert visible(tmp_path) == {"solution.nc": "3", "paths.nc": "2"}


def test_an_earlier_result_that_is_read_is_kept(tmp_path):
    publish(tmp_path, {"history.csv": "1"})
    publish(tmp_path, {"quotas.csv": "2"}, inputs=[tmp_path / "history.csv"])
    assert visible(tmp_path) == {"history.csv": "1", "quotas.csv": "2"}


def test_a_record_removes_nothing_outside_its_folder(tmp_path):
    publish(out := tmp_path / "out", {"a.csv": "1"})
    (tmp_path / "a.csv").write_text("1")
    record = out / ".jaxfish-solve.json"
    record.write_text(record.read_text().replace("a.csv", "../a.csv"))
    publish(out, {"b.csv": "2"})
    assert (tmp_path / "a.csv").exists()


@pytest.mark.parametrize("failing", range(7))
def test_a_failure_at_any_move_leaves_the_last_run_whole(tmp_path, monkeypatch, failing):
    publish(tmp_path, {"a.csv": "1", "b.csv": "1"})
    (tmp_path / "c.csv").write_text("mine")
    before, moves, rename = contents(tmp_path), iter(range(100)), Path.rename

    def fallible(source, target):
        if next(moves) == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fallible)
    with pytest.raises(OSError, match=r"Cannot write to .*: No space left on device"):
        publish(tmp_path, {"a.csv": "2", "c.csv": "2"})
    assert contents(tmp_path) == before


def test_any_name_gives_a_file_of_its_own_in_the_folder(tmp_path):
    names = ["cod 4/7d.png", "cod 4_7d.png", "Cod 4:7d.png", "../up.png", "ø" * 300 + ".png"]
    publish(out := tmp_path / "out", {name: str(number) for number, name in enumerate(names)})
    assert sorted(path.read_text() for path in out.glob("[!.]*.png")) == list("01234")


@pytest.mark.parametrize("through_a_link", [False, True])
def test_a_command_does_not_replace_its_input(run, tmp_path, monkeypatch, through_a_link):
    (path := tmp_path / "quotas.csv").write_text("year,biomass,notes\n2025,500,from the council\n")
    if through_a_link:
        (path := tmp_path / "stocks.csv").symlink_to("quotas.csv")
    before = contents(tmp_path)
    monkeypatch.setattr(jf, "solve", None)  # so the refusal comes before the solve
    message = run(*SOLVE, "--states", path, "--out", tmp_path, refused=True)
    assert "quotas.csv is read by this command" in message
    assert contents(tmp_path) == before


def test_a_given_assessment_is_not_replaced(run, tmp_path):
    run("assess", CONTROL, "--mean-f-ages", "3-5", "--peels", 0, "--out", tmp_path)
    before = contents(tmp_path)
    message = run("assess", tmp_path, "--method", "given", "--out", tmp_path, refused=True)
    assert "assessment.nc is read by this command" in message
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_full_disk_gets_one_message_and_leaves_the_last_run(run, tmp_path):
    resource = pytest.importorskip("resource")
    run(*SOLVE, "--out", tmp_path)
    before = contents(tmp_path)
    for most_bytes in (10_000, 20_000):  # too few for the solution, and then for a figure
        limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, [{most_bytes}] * 2)"
        code = f"{limit}; from jaxfish.cli import main; main()"
        command = [sys.executable, "-c", code, *map(str, SOLVE), "--out", tmp_path]
        done = subprocess.run(command, capture_output=True, text=True)
        (message,) = done.stderr.splitlines()
        assert (done.returncode, contents(tmp_path)) == (2, before)
        assert message.startswith(f"Error: Cannot write to {tmp_path}/")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
def test_output_to_a_full_disk_gets_one_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jaxfish", "--version"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


@pytest.mark.parametrize("package", ["h5netcdf", "h5py"])
def test_a_missing_package_is_named_before_any_computing(run, tmp_path, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setattr(jf, "solve", None)
    stored = Path(__file__).parents[1] / "stored" / "format_1" / "solution.nc"
    for command in ((*SOLVE, "--out", tmp_path), ("simulate", stored)):
        assert f"needs the package {package}, which is not installed" in run(*command, refused=True)


def test_the_version_needs_no_package_metadata():
    code = "import sys; sys.path.insert(0, '.'); import jaxfish; print(jaxfish.__version__)"
    bare = [sys.executable, "-S", "-c", code]  # which sees no installed package
    done = subprocess.run(bare, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.strip() == jf.__version__, done.stderr


ODD_STOCKS = """
years = 40
replicates = 4
skip = 30
[stocks]
"cod 4/7d" = {{ assessment = {0}, resamples = 0 }}
cod.27.47d20 = {{ assessment = {0}, resamples = 0 }}
climate = {{ assessment = {0}, resamples = 0 }}
[strategies]
_base = {{ "cod 4/7d".decide = 0.2, "cod.27.47d20".decide = 0.2, climate.decide = 0.2 }}
value = {{ "cod 4/7d".decide = 2, cod.27.47d20.decide = 2, climate.decide = 2 }}
"""


@pytest.mark.slow
def test_any_names_work_and_a_collapse_has_a_risk_of_one(run, tmp_path):
    jf.io.write_examples(examples := tmp_path / "examples")
    run("assess", examples / "simulated_cod", "--mean-f-ages", "3-6", "--out", tmp_path / "cod")
    (path := tmp_path / "odd.toml").write_text(ODD_STOCKS.format(json.dumps(str(tmp_path / "cod"))))
    (mine := tmp_path / "out" / "batches" / "0123456789abcdef-0.nc").parent.mkdir(parents=True)
    mine.write_text("mine")
    result = run("evaluate", path, "--out", tmp_path / "out", "--json")
    table = pd.DataFrame(result["comparison"]).set_index("case")
    saved = jf.io.load_dataset(tmp_path / "out" / "trajectories.nc")
    for name in ("cod 4/7d", "cod.27.47d20", "climate"):
        assert table[f"{name}_risk"].to_dict() == {"_base": 0, "value": 1}
        mean = saved[f"{name}_catch"].sel(case="_base")[:, 30:].mean()
        assert mean == close_to(table.at["_base", f"{name}_catch"])
    assert (tmp_path / "out" / "cod 4_7d_biomass.png").exists()
    assert (list(mine.parent.iterdir()), result["warnings"]) == ([mine], [])


ODD_MODEL = """
import jaxfish as jf

class Odd(jf.models.Schaefer):
    state_variables = (jf.Variable({!r}, "thousand tonnes"),)
    control_variables = (jf.Variable({!r}, "thousand tonnes/year"),)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("state", "control"), [("value", "time"), ("cod 4/7-d", "value")])
def test_a_models_names_lose_no_column(run, tmp_path, state, control):
    (tmp_path / "odd.py").write_text(ODD_MODEL.format(state, control))
    (states := tmp_path / "states.csv").write_text(f"year,{state}\n2025,500")
    model, options = f"{tmp_path}/odd.py:Odd", ("--out", tmp_path, "--json")
    odd = run("solve", model, *SOLVE[2:], "--states", states, *options)
    usual = run(*SOLVE, "--states", states, "--column", f"biomass={state}", "--json")
    for table in ("quotas", "steady_states"):
        assert list(odd[table][0].values()) == close_to(list(usual[table][0].values()))
    solution = jf.io.load_solution(tmp_path / "solution.nc")
    found = [solution.value([500.0]), solution.policy([500.0])[0]]
    assert found == close_to([usual["quotas"][0][key] for key in ("value", "optimal_catch")])
    start = "--start", 500, "--years", 2, "--limit", f"{state}=100"
    paths = run("simulate", tmp_path / "solution.nc", "--model", model, *start, *options)
    assert 500 in paths["starts"][0].values()
    assert jf.io.load_dataset(tmp_path / "paths.nc")[state][0, 0, 0] == 500
