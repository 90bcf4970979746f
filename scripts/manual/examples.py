"""Run a page's examples as a new user would, and put what they give into the page.

Blocks of `python` are run, and so are the `jaxfish` lines in blocks of `sh`. After one may come:

- A block of `text`, which gets what was printed. With `<!-- show: Stock; Catch -->` before it,
  it gets only the paragraphs that start with those words.
- An image in `figures/`. It gets the last figure drawn, or the file that its title names.

Any other block with a title such as `title="examples/own_stock.toml"` gets that file.
"""

import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxfish as jf
from jaxfish.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_PIECE = re.compile(
    r"(?:<!-- show: (?P<show>[^\n]*) -->\n)?"
    r'^```(?P<language>\w+)(?: title="(?P<title>[^"]*)")?\n(?P<body>.*?)^```$'
    r'|^!\[[^\]]*\]\(figures/(?P<figure>[\w.]+)(?: "(?P<written>[^"]*)")?\)$',
    re.DOTALL | re.MULTILINE,
)
_DOTS_PER_INCH = 130  # as the commands' figures have


def has_examples(text: str) -> bool:
    return any(_is_python(piece) or _commands(piece) for piece in _PIECE.finditer(text))


def filled(text: str, folder: Path, figures: Path) -> str:
    """The page with fresh output. Its examples run in `folder`, and its figures go to `figures`."""
    names, printed = {"__name__": "manual"}, ""

    def fill(piece: re.Match) -> str:
        nonlocal printed
        if piece["figure"]:
            _save_figure(piece["written"], figures / piece["figure"])
        elif piece["language"] == "text":
            return _with_body(piece, _excerpt(printed, piece["show"]))
        elif piece["title"]:
            return _with_body(piece, Path(piece["title"]).read_text())
        else:
            printed = _run(piece, names)
        return piece[0]

    with contextlib.chdir(folder):
        jf.io.write_examples()
        try:
            return _PIECE.sub(fill, text)
        finally:
            plt.close("all")


def _is_python(piece: re.Match) -> bool:
    return piece["language"] == "python"


def _commands(piece: re.Match) -> list[list[str]]:
    lines = piece["body"].replace("\\\n", " ").splitlines() if piece["language"] == "sh" else []
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxfish ")]


def _run(piece: re.Match, names: dict) -> str:
    """What a block prints. Python has JAX's default precision, and the commands their own."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if _is_python(piece):
            with jax.enable_x64(False):
                exec(piece["body"], names)
        for arguments in _commands(piece):
            _run_command(arguments)
            print()
    return printed.getvalue()


def _run_command(arguments: list[str]) -> None:
    try:
        main(arguments)
    except SystemExit as end:
        if end.code:
            raise RuntimeError(f"jaxfish {shlex.join(arguments)} failed.") from None


def _excerpt(printed: str, show: str | None) -> str:
    printed = re.sub(r" +$", "", printed, flags=re.MULTILINE).strip("\n")
    if show is None:
        return f"{printed}\n"
    paragraphs, chosen = re.split(r"\n\n+", printed), []
    for start in show.split("; "):
        found = [paragraph for paragraph in paragraphs if paragraph.startswith(start)]
        if not found:
            raise RuntimeError(f"No paragraph starts with {start!r} in:\n{printed}")
        chosen.append(found[0])
    return "\n\n".join(chosen) + "\n"


def _with_body(piece: re.Match, body: str) -> str:
    return piece.string[piece.start() : piece.start("body")] + body + "```"


def _save_figure(written: str | None, path: Path) -> None:
    if written:
        shutil.copyfile(written, path)
    elif plt.get_fignums():
        plt.savefig(path, dpi=_DOTS_PER_INCH)
        plt.close("all")
    else:
        raise RuntimeError(f"The example before {path.name} drew no figure.")
