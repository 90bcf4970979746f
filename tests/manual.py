"""The manual's text, for the tests that run its code or guard the figures that it quotes."""

import re
from pathlib import Path


def page(name):
    return (Path(__file__).parents[1] / "docs" / f"{name}.md").read_text()


def code(path, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", path.read_text(), re.DOTALL))
