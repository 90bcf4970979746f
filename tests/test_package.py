import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfish as jf

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxfish"
CONTROL = ["grids", "problems", "chains", "search", "hjb", "policies", "open_loop"]
LAYERS = [
    "core",
    *(f"control.{folder}" for folder in CONTROL),
    "models",
    "assessment",
    "ecosystem",
    "management",
    "calibration",
    "io",
    "session",
    "plot",
    "studies",
    "cli",
]
HEAVY = {"jax", "numpy", "pandas", "xarray", "matplotlib", "optax"}


def imports(folder):
    """Each name that the files under `folder` import, in full and with its file."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, prefix + alias.name) for alias in node.names)


def inside(name, layers):
    return any(f"{name}.".startswith(f"jaxfish.{layer}.") for layer in layers)


def loaded_by(code):
    """The heavy packages that a fresh process has imported after `code`."""
    code += "\nimport json, sys; print(json.dumps(list(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return HEAVY & set(json.loads(done.stdout.splitlines()[-1]))


def commands(*lines):
    return (
        "from jaxfish.cli import main\n"
        f"for line in {lines!r}:\n"
        "    try: main(line.split())\n"
        "    except SystemExit as end: assert end.code == 0, line\n"
    )


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_above_it(layer):
    allowed = [*LAYERS[: LAYERS.index(layer) + 1], "lazy", "__version__"]
    if layer in ("assessment", "ecosystem"):
        allowed = [name for name in allowed if not name.startswith(("control", "models"))]
    for path, name in imports(PACKAGE / layer.replace(".", "/")):
        if layer in ("studies", "cli"):  # these use the public names, as a user would
            assert layer == "cli" or not inside(name, ["cli"]), path
        elif name.split(".")[0] == "jaxfish":
            assert inside(name, allowed), (path, name)


def test_every_file_is_in_a_layer():
    outside = {"__init__.py", "__main__.py", "lazy.py", "control/__init__.py"}
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE)
        assert place.as_posix() in outside or inside(".".join(("jaxfish", *place.parts)), LAYERS)


def test_the_benchmarks_import_nothing_from_the_tests():
    found = [path for path, name in imports(ROOT / "benchmarks") if name.split(".")[0] == "tests"]
    assert not found


def test_importing_loads_no_tables_or_figures_and_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxfish as jf\n"
        "from jaxfish import *\n"
        "jf.assessment, jf.calibration, jf.ecosystem, jf.management\n"
        "jf.control.hjb, jf.io, jf.plot\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        # A first use may come inside `jit`, where a module's own array would be a tracer.
        "assert not jax.live_arrays()"
    )
    assert not {"pandas", "xarray", "matplotlib"} & loaded_by(code)


def test_help_and_version_load_no_numerical_package():
    names = "solve simulate fit assess evaluate fleets reproduce examples".split()
    assert not loaded_by(commands("--help", "--version", *(f"{name} --help" for name in names)))


@pytest.mark.slow
@pytest.mark.long
def test_a_command_that_writes_nothing_loads_nothing_to_draw_or_save_with():
    assert loaded_by(commands("solve schaefer --grid 21")) == {"jax", "numpy", "pandas"}


def test_the_help_names_the_models_and_papers_that_there_are():
    from jaxfish.cli import catalogue
    from jaxfish.cli.flags import control, stocks
    from jaxfish.studies import PAPERS

    assert tuple(catalogue.BUILT_IN) == control.MODELS
    assert tuple(PAPERS) == stocks.PAPERS


@pytest.mark.parametrize(
    "package", [jf, jf.calibration, jf.io, jf.plot], ids=lambda package: package.__name__
)
def test_every_public_name_is_listed_and_found(package):
    assert set(package.__all__) <= set(dir(package))
    for name in dir(package):
        assert getattr(package, name).__name__.rpartition(".")[2] == name
    for absent in ("absent", "__main__", "no.such"):
        with pytest.raises(AttributeError, match="has no attribute"):
            getattr(package, absent)
