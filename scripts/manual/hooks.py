"""MkDocs's hooks: equations as MathML, and the reference's pages from the tables of api.md."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_ROW = re.compile(r"^\| `(?P<package>[\w.]+)` \| (?P<topic>[^|]*) \| (?P<names>.*) \|$", re.M)
_NAME = re.compile(r"`(\w+)`")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """A page of reference for each package, and the two pages that lie outside docs/."""
    docs, pages = Path(config.docs_dir), {}
    for row in _ROW.finditer((docs / "api.md").read_text()):
        package = row["package"]
        lines = pages.setdefault(package, [f"# {package}"])
        lines.append(f"## {row['topic'][0].upper()}{row['topic'][1:]}")
        lines += [_entry(package, name) for name in _NAME.findall(row["names"])]
    for package, lines in pages.items():
        path = f"api/{package.rpartition('.')[2]}.md"
        files.append(File.generated(config, path, content="\n\n".join(lines)))
    for name in ("CONTRIBUTING.md", "CHANGELOG.md"):
        content = (docs.parent / name).read_text().replace("](docs/", "](")
        files.append(File.generated(config, name.lower(), content=content))
    return files


def _entry(package: str, name: str) -> str:
    """A problem shows all that it inherits. The rest would each repeat the same few methods."""
    options = "\n    options: {inherited_members: true}" if name.endswith("Problem") else ""
    return f"::: {package}.{name}{options}"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Link each name of api.md to its entry."""

    def linked(row: re.Match) -> str:
        names = _NAME.sub(rf"[`\1`][{row['package']}.\1]", row["names"])
        return f"| `{row['package']}` | {row['topic']} | {names} |"

    return _ROW.sub(linked, markdown) if page.file.src_uri == "api.md" else markdown


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the manual needs no script from the network."""

    def drawn(equation: re.Match) -> str:
        tag, latex = equation[1], html.unescape(equation[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(drawn, content)
