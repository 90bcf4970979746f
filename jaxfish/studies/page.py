"""The studies as one HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxfish import __version__
from jaxfish.studies.section import Section

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 12px; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
.cut { background: #fff3cd; padding: 0.5rem 1rem }
img { width: 30rem; max-width: 100% }
"""
_QUICK = (
    "This is a quick run, with coarser grids, fewer replicates and fewer tables. Each paper says "
    "what was cut. For the full results, run jaxfish reproduce without --quick."
)


def chapter(sections: Iterable[Section], cut: str) -> str:
    """One paper's tables and figures, after any words on what was `cut` from them."""
    body = [_notice(cut)] if cut else []
    for section in sections:
        table = section.table.rename(columns=lambda name: name.replace("_", " "))
        body += [
            f"<h3>{html.escape(section.title)}</h3>",
            f"<p>{html.escape(section.note)}</p>",
            table.to_html(index=False, border=0, na_rep="", float_format=lambda x: f"{x:.6g}"),
            *map(_image, section.figures),
        ]
    return "\n".join(body)


def page(chapters: Mapping[str, str], is_quick: bool) -> str:
    """The `chapters` under their titles."""
    body = [f"<h1>The papers, recomputed by jaxfish {__version__}</h1>"]
    if is_quick:
        body.append(_notice(_QUICK))
    body += [f'<p><a href="#p{i}">{html.escape(title)}</a></p>' for i, title in enumerate(chapters)]
    for i, (title, content) in enumerate(chapters.items()):
        body += [f'<h2 id="p{i}">{html.escape(title)}</h2>', content]
    head = f'<meta charset="utf-8"><title>jaxfish reproductions</title><style>{_STYLE}</style>'
    return "\n".join(
        ["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>"]
    )


def _notice(text: str) -> str:
    return f'<p class="cut">{html.escape(text)}</p>'


def _image(draw: Callable[[], Any]) -> str:
    ax, content = np.ravel(draw())[0], io.BytesIO()
    ax.figure.savefig(content, format="png", dpi=110)
    plt.close(ax.figure)
    text = html.escape(f"{ax.get_ylabel()} against {ax.get_xlabel()}")
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{text}" src="data:image/png;base64,{encoded}">'
