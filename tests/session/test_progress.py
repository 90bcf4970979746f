import contextlib
import os
import pty
import re
import select
import signal
import subprocess
import sys
import time

import nbformat
import pytest
from nbclient import NotebookClient

import jaxfish as jf
from jaxfish.core import progress
from jaxfish.session import display

PATIENCE = 300  # seconds, after which a test fails instead of hanging


def read_until(terminal, pattern):
    text = ""
    while not re.search(pattern, text):
        assert select.select([terminal], [], [], PATIENCE)[0], text
        text += os.read(terminal, 4096).decode(errors="replace")
    return text


def listen(monkeypatch, advance):
    monkeypatch.setattr(progress, "display", lambda name: contextlib.nullcontext(advance))


def test_a_solve_reports_each_policy_on_each_level(monkeypatch):
    reports = []
    listen(monkeypatch, lambda *report: reports.append(report))
    solution = jf.solve(jf.models.Schaefer())
    shares, notes = zip(*reports, strict=True)
    assert list(shares) == sorted(shares)
    assert shares[0] < 0.5 < shares[-1] == 1
    assert notes[-1].startswith(f"801 nodes, policy {solution.steps}, residual")


def test_a_solve_stops_between_two_policies_and_the_next_is_unharmed(monkeypatch):
    def interrupt(share, note):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        listen(patch, interrupt)
        with pytest.raises(KeyboardInterrupt):
            jf.solve(jf.models.Schaefer())
    assert jf.solve(jf.models.Schaefer()).converged


def test_a_terminal_gets_one_line_that_is_then_cleared(monkeypatch):
    monkeypatch.setattr(display, "_DELAY", 0.0)
    terminal, far_end = pty.openpty()
    with open(far_end, "w") as stream, contextlib.redirect_stderr(stream):
        with progress.task("Solving") as advance:
            advance(0.25, "policy 3")
            text = read_until(terminal, r"Solving \[#{5}-{15}\]  25%  0:\d\d  policy 3\r")
        text += read_until(terminal, r"\r +\r$")
    os.close(terminal)
    assert "\n" not in text


def test_a_file_or_a_pipe_gets_nothing(monkeypatch, capfd):
    monkeypatch.setattr(display, "_DELAY", 0.0)
    with progress.task("Solving") as advance:
        advance(0.25, "policy 3")
        time.sleep(0.05)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_notebook_gets_a_bar_in_which_notes_stay_text():
    cell = nbformat.v4.new_code_cell(
        "import time\n"
        "from jaxfish.core import progress\n"
        "from jaxfish.session import display\n"
        "with progress.task('Evaluating') as advance:\n"
        "    advance(0.5, '<b>cod</b>')\n"
        "    while display._line.screen.handle is None:\n"
        "        time.sleep(0.05)"
    )
    shown = []

    class Client(NotebookClient):
        def process_message(self, message, *others):
            shown.append(message["content"].get("data", {}).get("text/html"))
            return super().process_message(message, *others)

    Client(nbformat.v4.new_notebook(cells=[cell]), timeout=PATIENCE).execute()
    first, *_, last = (markup for markup in shown if markup is not None)
    assert '<progress value="0.500">' in first
    assert first.endswith("&lt;b&gt;cod&lt;/b&gt;")
    assert last == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "sign_of_work"),
    [
        ("solve capelin-cod --grid 3001", r"Solving.*policy \d"),
        ("evaluate examples/cod_rules.toml --replicates 2000", "Evaluating"),
    ],
)
def test_a_command_shows_progress_and_stops_at_ctrl_c(line, sign_of_work, tmp_path):
    terminal, far_end = pty.openpty()
    # A background job, as this may be, passes on its deafness to Ctrl-C unless it has a handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    command = sys.executable, "-m", "jaxfish", *line.split(), "--out", tmp_path
    process = subprocess.Popen(command, stderr=far_end)
    signal.signal(signal.SIGINT, before)
    try:
        read_until(terminal, sign_of_work)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
        assert "Traceback" not in read_until(terminal, "Interrupted")
    finally:
        process.kill()
        process.wait()
        os.close(terminal)
        os.close(far_end)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
