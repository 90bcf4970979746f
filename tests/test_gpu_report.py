"""The report goes on after a job that fails. Its jobs here compile nothing, and so are quick."""

import os
import time
from functools import partial

from benchmarks import device
from benchmarks.jobs import Job


def test_a_job_that_raises_dies_hangs_or_disagrees_spoils_only_its_own_row(capsys, monkeypatch):
    monkeypatch.setattr(device, "CORES_FOR_A_FIRST_CALL", 1)
    jobs = {
        Job("raises", partial(int, "cod")): "FAILED on the CPU: ValueError: invalid literal",
        Job("dies", partial(os._exit, 3)): "FAILED on the CPU: its process ended with status 3",
        Job("hangs", partial(time.sleep, 3600), seconds=1): "FAILED on the CPU: no answer in 1 s",
        Job("disagrees", os.getpid, float64=0): "answers differ",
        Job("agrees", partial(abs, -1.0)): "answers agree",
    }
    rows = device.report(jobs, None, ["float64"])
    assert [row.passed for row in rows] == [False, False, False, False, True]
    printed = capsys.readouterr().out
    assert "NO ACCELERATOR" in printed
    for line, (job, verdict) in zip(printed.splitlines()[-5:], jobs.items(), strict=True):
        assert line.startswith(job.title)
        assert verdict in line


def test_past_its_limit_the_report_starts_nothing_and_fails(capsys, monkeypatch):
    monkeypatch.setattr(device, "find_accelerator", lambda: "Some card")
    monkeypatch.setattr(device, "LIMIT", 0)
    assert device.main([]) == 1
    printed = capsys.readouterr().out
    assert "Accelerator: Some card" in printed
    assert printed.count("on the CPU: the report's time had run out") == 2 * len(device.JOBS)
