"""Renew the manual's output and figures: `python -m scripts.manual [PAGE...]`, by default all."""

import sys
import tempfile
from pathlib import Path

import matplotlib

import jaxfish as jf
from scripts.manual.examples import PAGES, ROOT, filled, has_examples

matplotlib.use("agg")
jf.keep_compiled()
for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
    if has_examples(page.read_text()):
        print(page.name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(filled(page.read_text(), Path(folder), ROOT / "docs" / "figures"))
