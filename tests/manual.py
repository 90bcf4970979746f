"""The manual's text, for the tests that guard the figures that it quotes."""

from pathlib import Path


def page(name):
    return (Path(__file__).parents[1] / "docs" / f"{name}.md").read_text()
