from pathlib import Path

import pytest

import jaxfish as jf
from scripts import simulate_examples

EXAMPLES = Path(__file__).parents[2] / "examples"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_the_command_writes_every_example_and_the_readme_lists_them(run, tmp_path):
    folder = tmp_path / "new" / "folder"
    assert run("examples", "--out", folder, "--json") == {"folder": str(folder), "warnings": []}
    assert contents(folder) == contents(EXAMPLES)
    readme = (folder / "README.md").read_text()
    unlisted = [path.name for path in folder.iterdir() if f"| `{path.name}" not in readme]
    assert unlisted == ["README.md"]


def test_an_edited_example_is_kept_and_a_removed_one_comes_back(tmp_path):
    jf.io.write_examples(tmp_path)
    (tmp_path / "cod_rules.toml").write_text("years = 5")
    (tmp_path / "stocks.csv").unlink()
    with pytest.warns(jf.io.FileWarning, match="cod_rules.toml: differs .* kept") as warned:
        jf.io.write_examples(tmp_path)
    assert len(warned) == 1
    assert contents(tmp_path) == contents(EXAMPLES) | {"cod_rules.toml": b"years = 5"}


def test_a_file_in_the_folders_place_is_named(run, tmp_path):
    (path := tmp_path / "taken").write_text("mine")
    assert f"Cannot write to {path}" in run("examples", "--out", path, refused=True)
    assert path.read_text() == "mine"


def test_the_simulated_data_say_so_and_are_what_their_script_makes(tmp_path, monkeypatch):
    monkeypatch.setattr(simulate_examples, "EXAMPLES", tmp_path)
    simulate_examples.main()
    made = contents(tmp_path)
    assert made == {name: text for name, text in contents(EXAMPLES).items() if "simulated" in name}
    assert all(b"simulated data" in text.splitlines()[0].lower() for text in made.values())
