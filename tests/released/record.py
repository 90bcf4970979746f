"""Record what a release promises. The files in `snapshot/` are those of commit 883b8b6.

Copy this folder into a checkout of the release, and run there

    python -m tests.released.record DATA

where DATA is the folder of ICES files that the `shared` fixture gives. Then copy `snapshot/` back.
"""

import contextlib
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import jaxfish as jf
from jaxfish.cli import main
from tests.released import commands, interface

ROOT = Path(__file__).parents[2]


def save(name, described):
    """One line for each member, so that a diff shows which has changed."""

    def lines(entry, depth):
        if depth == 0 or not isinstance(entry, dict):
            return json.dumps(entry)
        members = (f"{json.dumps(key)}: {lines(value, depth - 1)}" for key, value in entry.items())
        return "{\n " + ",\n".join(members).replace("\n", "\n ") + "\n}"

    depth = 3 if name == "names" else 2
    (interface.SNAPSHOT / f"{name}.json").write_text(lines(described, depth) + "\n")


def save_examples():
    """The code blocks of each page, and the files that they read."""
    manual = interface.SNAPSHOT / "manual"
    jf.io.write_examples(manual / "examples")
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        if code := "\n".join(re.findall(r"```\w+\n.*?```\n", page.read_text(), re.DOTALL)):
            (manual / page.name).write_text(code)


def keys_of(line, *more):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*line.split(), *more, "--json"])
    return interface.describe_json(json.loads(out.getvalue()))


def json_keys(shared):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands.write_inputs_of_short_set(Path(folder))
        commands.write_inputs_of_manual(Path(folder), ROOT / "examples", shared)
        keys = {line: keys_of(line, "--out", "results") for line in commands.SHORT_SET}
        others = [line for lines in commands.OTHER_TABLES.values() for line in lines]
        return keys | {line: keys_of(line) for line in others}


if __name__ == "__main__":
    save_examples()
    save("names", {name: interface.describe_module(name) for name in interface.MODULES})
    save("flags", {name: interface.describe_command(name) for name in interface.COMMANDS})
    save("keys", json_keys(Path(sys.argv[1]).resolve()))
