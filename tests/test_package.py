import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "jaxfish"
LAYERS = [
    "control",
    "models",
    "assessment",
    "ecosystem",
    "management",
    "calibration",
    "io",
    "plot",
    "studies",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_above_it(layer):
    for path in (ROOT / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in ((prefix + alias.name).split(".") for alias in node.names):
                    if parts[0] == "jaxfish" and LAYERS.index(layer) < LAYERS.index("studies"):
                        assert parts[1] in LAYERS[: LAYERS.index(layer) + 1], path
                    assert parts[:2] != ["jaxfish", "cli"] or layer == "cli", path


def test_importing_loads_no_tables_or_figures_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxfish as jf\n"
        "jf.assessment, jf.calibration, jf.ecosystem, jf.management\n"
        "assert not {'pandas', 'xarray', 'matplotlib'} & set(sys.modules)\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
