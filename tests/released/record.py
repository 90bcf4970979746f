"""Record what a release's manual shows. The files in `snapshot/` are those of commit 0bfa657.

Copy this folder into a checkout of the release, and run there

    make docs && python -m tests.released.record site

Then copy `snapshot/` back. The built manual is read because it alone says which members are shown.
"""

import contextlib
import html
import io
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jaxfish as jf
from jaxfish.cli import main
from scripts.manual.examples import PAGES
from tests.released import commands, interface

COMMANDS = ["", *"assess evaluate examples fit fleets reproduce simulate solve".split()]
# api.md promises these methods of whatever has them.
OF_EVERY_CLASS = {"changed", "replace", "to_dataframe", "to_xarray"}
# What the manual shows in an example or a sentence, and not as an entry of the reference.
ALSO_SHOWN = {"Cohorts": {"unpacks to"}, "StateSpaceAssessment": {"is a Assessment"}}


def _code(markup):
    pieces = re.findall(r"<code.*?</code>", markup, re.DOTALL)
    return [html.unescape(re.sub(r"<.*?>", "", piece)) for piece in pieces]


def _shown_members(entry):
    """Those with a heading or in the list of attributes, and those that the text names as code."""
    introduction = entry.partition("<h4")[0]
    headings = re.findall(r'<h4 id="[\w.]+\.(\w+)"', entry)
    return {*headings, *re.findall(r"\w+", " ".join(_code(introduction)))}


def _shown_of_class(package, name, described, entries):
    entry = entries[name]
    members = _shown_members(entry) | OF_EVERY_CLASS
    if package == "jaxfish.models":
        members.add("parameters")  # as models.md says
    for base in [base for base in members if f"is a {base}" in described and base in entries]:
        members |= _shown_members(entries[base])  # The entry refers its reader to that of the base.
    kept = {f".{member}" for member in members} | ALSO_SHOWN.get(name, set())
    shown = {key: value for key, value in described.items() if key in kept}
    # The manual calls and indexes such objects, but the reference has no signature for that.
    shown |= {f".{call}": {} for call in sorted(interface.OPERATORS) if f".{call}" in described}
    if name == "GridFunction":
        shown[".__call__"]["outside="] = {}  # which the guides pass
    if "doc-signature" in entry.partition("doc-contents")[0]:
        shown["()"] = described["()"]
        for argument in re.findall(r"(\w+=)\.\.\.", _code(entry)[0]):
            del shown["()"][argument]["default"]
    return shown


def shown_names(site):
    """The names of api.md by package, each with as much as the manual in `site` shows of it."""
    names = {}
    for page in sorted(site.glob("api/*.html")):
        _, *parts = re.split(r'<h3 id="([\w.]+)\.(\w+)"', page.read_text())
        package, entries = parts[0], dict(zip(parts[1::3], parts[2::3], strict=True))
        whole = interface.describe_module(package)
        names[package] = {
            name: _shown_of_class(package, name, whole[name], entries)
            if "()" in whole[name]
            else whole[name]
            for name in sorted(entries)
        }
    return names


def save(name, described):
    """One line for each member, so that a diff shows which has changed."""

    def lines(entry, depth):
        if depth == 0 or not isinstance(entry, dict):
            return json.dumps(entry)
        members = (f"{json.dumps(key)}: {lines(value, depth - 1)}" for key, value in entry.items())
        return "{\n " + ",\n".join(members).replace("\n", "\n ") + "\n}"

    depth = 3 if name == "names" else 2
    (interface.SNAPSHOT / f"{name}.json").write_text(lines(described, depth) + "\n")


def save_manual():
    """The code blocks of each page, and the example files that can be run or are read by a run."""
    shutil.rmtree(manual := interface.SNAPSHOT / "manual", ignore_errors=True)
    jf.io.write_examples(manual / "examples")
    for unread in ("README.md", "simulated_truth.csv"):
        (manual / "examples" / unread).unlink()
    for page in PAGES:
        if blocks := re.findall(r"```(?:python|sh|toml)\n.*?```\n", page.read_text(), re.DOTALL):
            (manual / page.name).write_text("\n".join(blocks))


def json_keys(lines, *flags):
    """The keys that each of `lines` prints, when they are run in turn in a new folder."""
    keys = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands.write_inputs(Path(folder))
        for line in lines:
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
                main([*line.split(), *flags, "--json"])
            keys[line] = interface.describe_json(json.loads(out.getvalue()))
    return keys


if __name__ == "__main__":
    save_manual()
    save("names", shown_names(Path(sys.argv[1])))
    save("flags", {name: interface.describe_command(name) for name in COMMANDS})
    keys = json_keys(commands.SHORT_SET, "--out", "results")
    for lines in commands.OTHER_TABLES.values():
        keys |= json_keys(lines)
    save("keys", keys)
