"""The studies as one HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxfish.studies.section import Section

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 12px; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
img { width: 30rem; max-width: 100% }
"""


def page(studies: Mapping[str, Sequence[Section]]) -> str:
    body = [f"<h1>The papers, recomputed by jaxfish {version('jaxfish')}</h1>"]
    body += [f'<p><a href="#p{i}">{html.escape(title)}</a></p>' for i, title in enumerate(studies)]
    for i, (title, sections) in enumerate(studies.items()):
        body.append(f'<h2 id="p{i}">{html.escape(title)}</h2>')
        for section in sections:
            table = section.table.rename(columns=lambda name: name.replace("_", " "))
            body += [
                f"<h3>{html.escape(section.title)}</h3>",
                f"<p>{html.escape(section.note)}</p>",
            ]
            body.append(
                table.to_html(index=False, border=0, na_rep="", float_format=lambda x: f"{x:.6g}")
            )
            body += map(_image, section.figures)
    head = f'<meta charset="utf-8"><title>jaxfish reproductions</title><style>{_STYLE}</style>'
    return "\n".join(
        ["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>"]
    )


def _image(draw: Callable[[], Any]) -> str:
    ax, content = np.ravel(draw())[0], io.BytesIO()
    ax.figure.savefig(content, format="png", dpi=110)
    plt.close(ax.figure)
    text = html.escape(f"{ax.get_ylabel()} against {ax.get_xlabel()}")
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{text}" src="data:image/png;base64,{encoded}">'
