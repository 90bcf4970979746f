"""Each main job on the accelerator and on the CPU: `python -m benchmarks.device [JOB...]`.

Each device and precision of a job has a new process, so that its first call compiles everything,
and so that a crash or a hang spoils only its own row. docs/devices.md explains the report.
"""

import contextlib
import math
import multiprocessing
import os
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.jobs import JOBS, Job
from benchmarks.measure import Agreement, Timing, agreement, faster, in_seconds, once, row

PRECISIONS = "float64", "float32"
LIMIT = 460  # seconds for all the jobs, which leaves 20 of the eight minutes to start and to end
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
CORES_FOR_A_FIRST_CALL = 4
_LINE = "{:35} {:9} {:>14} {:>9} {:>10} {:>9} {:>8}  {}"


def _serve(pipe, work, precision, settings, card):
    """In a new process, time `work` whenever the pipe asks."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Two processes share the card.
    os.environ["JAXFISH_SETTINGS"] = settings
    os.environ["JAXFISH_PROGRESS"] = "0"
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", precision == "float64")
    if settings == "cpu":
        jax.config.update("jax_platforms", "cpu")
    # Doubts about the simulated data say nothing of a device, and would bury the table.
    warnings.simplefilter("ignore")
    try:
        found = jax.devices()[0].device_kind  # Starting the device is no part of a first call.
        if card and found != card:  # JAX falls back on the CPU if it cannot start the card.
            raise RuntimeError(f"JAX started {found}, and not {card}.")
        while pipe.recv():
            pipe.send(once(lambda: jax.device_get(work())))
    except Exception as error:
        traceback.print_exc()
        pipe.send(f"{type(error).__name__}: {error}".splitlines()[0])


class Worker:
    """The process of one job on one device: the `timings` of its calls, or its `failure`."""

    def __init__(self, job, precision, settings, card=None, deadline=math.inf):
        self.job, self.deadline, self.timings, self.failure = job, deadline, [], None
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork.
        self.pipe, self.far_end = context.Pipe()
        arguments = self.far_end, job.work, precision, settings, card
        self.process = context.Process(target=_serve, args=arguments, daemon=True)

    def ask(self):
        """Begin a call, without waiting for it."""
        self.asked = time.monotonic()
        if self.asked >= self.deadline:
            self.fail("the report's time had run out")
        if self.failure:
            return
        if not self.timings:
            self.process.start()
            self.far_end.close()  # Else the pipe would stay open after a crash.
        with contextlib.suppress(OSError):  # `wait` reports a process that has ended.
            self.pipe.send(True)

    def wait(self):
        if self.failure:
            return
        end = min(self.asked + self.job.seconds, self.deadline)
        try:
            has_answer = self.pipe.poll(max(end - time.monotonic(), 0))
            answer = self.pipe.recv() if has_answer else f"no answer in {end - self.asked:.0f} s"
        except (EOFError, OSError):
            self.process.join(1)
            answer = f"its process ended with status {self.process.exitcode}"
        if isinstance(answer, Timing):
            self.timings.append(answer)
        else:
            self.fail(answer)

    def fail(self, reason):
        self.failure = self.failure or reason
        self.close()

    def close(self):
        if self.process.is_alive():
            self.process.kill()
            self.process.join(1)

    def timing(self):
        """Both calls' times, or None for a call that did not end."""
        first, compiled = [*self.timings, *[Timing(None, None, None)] * 2][:2]
        return compiled._replace(first_seconds=first.seconds)


class Comparison(NamedTuple):
    """One job in one precision. With a `failure`, there is no `check` of the answers."""

    title: str
    precision: str
    accelerator: Timing
    cpu: Timing
    check: Agreement | None
    failure: str

    @property
    def passed(self):
        return not self.failure and self.check.holds

    def __str__(self):
        ours, cpu = self.accelerator, self.cpu
        times = map(in_seconds, (ours.first_seconds, ours.seconds, cpu.first_seconds, cpu.seconds))
        ratio = "" if self.failure else f"{cpu.seconds / ours.seconds:.3g}×"
        return _LINE.format(self.title, self.precision, *times, ratio, self.failure or self.check)


def _compare(job, precision, accelerator, cpu):
    sides = {"accelerator": accelerator, "CPU": cpu}
    failures = [f"FAILED on the {name}: {w.failure}" for name, w in sides.items() if w.failure]
    timings, check = (accelerator.timing(), cpu.timing()), None
    if not failures:
        check = agreement("answers", *(t.result for t in timings), getattr(job, precision))
    return Comparison(job.title, precision, *timings, check, "; ".join(failures))


def comparisons(jobs, card, precisions=PRECISIONS, deadline=math.inf):
    """Run the jobs in turn, and stop whatever still runs at the `deadline` of `time.monotonic`.

    `card` is what `find_accelerator` gives. If that is None, the CPU stands in for it.
    """
    sides = ("accelerator", card), ("cpu", None)
    together = max(CORES // CORES_FOR_A_FIRST_CALL, 1)
    for job in jobs:
        pairs = {
            precision: [Worker(job, precision, *side, deadline) for side in sides]
            for precision in precisions
        }
        workers = [worker for pair in pairs.values() for worker in pair]
        try:
            # First calls mostly compile, which leaves cores idle, so they run side by side.
            for start in range(0, len(workers), together):
                for step in (Worker.ask, Worker.wait):
                    for worker in workers[start : start + together]:
                        step(worker)
            # Each compiled call has the card and all the cores to itself.
            for precision, pair in pairs.items():
                for worker in pair:
                    worker.ask()
                    worker.wait()
                yield _compare(job, precision, *pair)
        finally:
            for worker in workers:
                worker.close()


def _default_device():
    device = jax.devices()[0]
    return device.platform, device.device_kind


def find_accelerator():
    """Its name, or None. Another process looks, so that this one holds none of its memory."""
    worker = Worker(Job("", _default_device, seconds=60), "float32", "accelerator")
    worker.ask()
    worker.wait()
    worker.close()
    if worker.failure:
        raise RuntimeError(f"JAX could not start its device: {worker.failure}")
    platform, name = worker.timings[0].result
    return None if platform == "cpu" else str(name)


def _commit():
    command = "git", "describe", "--always", "--dirty"
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        found = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, timeout=5)
        return found.stdout.decode().strip()


def report(jobs, card, precisions=PRECISIONS, deadline=math.inf):
    """Print each row as soon as it is known, and return them all."""
    print(f"JAX {jax.__version__}, {CORES} CPU cores, commit {_commit() or 'unknown'}")
    if card:
        print(f"Accelerator: {card}")
    else:
        print("JAX finds NO ACCELERATOR. The CPU stands in for one, with an accelerator's settings")
        print("and no limit on the total time. That checks the answers, but times no GPU.")
    first = f"{'GPU' if card else 'stand-in'} first"
    columns = "job", "precision", first, "compiled", "CPU first", "compiled", "as fast", ""
    print(f"\n{_LINE.format(*columns)}".rstrip(), flush=True)
    rows = []
    for comparison in comparisons(jobs, card, precisions, deadline):
        print(comparison, flush=True)
        rows.append(comparison)
    return rows


def device():
    """The same rows for `make bench`, which spares a machine without an accelerator the wait."""
    if not (card := find_accelerator()):
        yield row("the accelerator against the CPU", "", notes="skipped: JAX finds no accelerator")
        return
    for title, precision, ours, cpu, check, failure in comparisons(JOBS.values(), card):
        case = f"{title}, {precision}"
        if failure:
            yield row(case, "", notes=failure)._replace(agrees=False)
        else:
            yield faster(case, ours, "the CPU", cpu, check)


def main(names):
    if unknown := set(names) - JOBS.keys():
        sys.exit(f"Unknown job {unknown.pop()}. Choose from: {', '.join(JOBS)}.")
    start, card = time.monotonic(), find_accelerator()
    deadline = start + LIMIT if card else math.inf
    rows = report([JOBS[name] for name in names or JOBS], card, deadline=deadline)
    passed = sum(comparison.passed for comparison in rows)
    print(f"\n{passed} of {len(rows)} rows passed, in {time.monotonic() - start:.0f} s.")
    return int(passed < len(rows))


GROUPS = (device,)

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
