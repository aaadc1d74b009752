"""This checkout against earlier releases, which are taken from git's history. Each runs in processes of its own."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxplat.studies.benchmark.cases import fifty_scenarios

from .timing import show

FIRST, SECOND = "7b0d727", "9c57a86"
ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def released(commit: str = FIRST) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxplat"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


class Worker(contextlib.AbstractContextManager["Worker"]):
    """A process that runs `worker.py` with the package in some folder."""

    def __init__(self, package: Path) -> None:
        command, environment = (
            [sys.executable, ROOT / "benchmarks/worker.py"],
            os.environ | {"PYTHONPATH": str(package)},
        )
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
        )

    def seconds(self, task: str, **arguments: Any) -> float:
        print(json.dumps([task, arguments]), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    def __exit__(self, *_: object) -> None:
        self._process.communicate()


def scenarios() -> None:
    designs = [design.to_dict() for design in fifty_scenarios().values()]
    with Worker(ROOT) as alone:
        cold, warm = (alone.seconds("together", designs=designs[:1], replicates=1000) for _ in range(2))
    with Worker(ROOT) as now:
        whole, again = (now.seconds("together", designs=designs, replicates=1000) for _ in range(2))
    show("one compilation; the 50 scenarios again, warm", f"{cold - warm:.1f} s; {again:.1f} s")
    show(
        "50 scenarios of 1,000 replicates, cold", f"{whole:.1f} s, {whole / (cold - warm + again):.2f} times their sum"
    )
    with released() as folder, Worker(folder) as before:
        old = before.seconds("one_by_one", designs=designs, replicates=1000)
    show("the first release", f"{old:.0f} s, {old / whole:.1f} times as long")


def single_designs() -> None:
    with released() as folder:
        with Worker(ROOT) as now, Worker(folder) as before:
            _compare("first simulate, s", *(each.seconds("vaccines", replicates=1) for each in (now, before)))
            # The runs take turns, so that a slow spell hits all alike.
            runs = [(now, {}), (before, {}), (now, {"own": True}), (now, {"cut": 6}), (before, {"cut": 6})]
            times = [
                [
                    worker.seconds("vaccines", replicates=count, **options) / count
                    for (worker, options), count in zip(runs, counts, strict=True)
                ]
                for counts in [[1] * 5] + [[4000, 4000, 4000, 2000, 1000]] * 3
            ]
            new, old, own, new_early, old_early = (1e3 * statistics.median(x) for x in zip(*times[1:], strict=True))
        _compare("a warm replicate, ms", new, old)
        _compare("with the cut at 6, ms", new_early, old_early)
        show("a relative risk written with arm.measure.given", f"{own:.2f} ms, {own / new:.2f} times the built-in")
        firsts = []
        for _ in range(2):
            with Worker(ROOT) as now:
                now.seconds("enable_cache", folder=str(folder / "cache"))
                firsts.append(now.seconds("vaccines", replicates=1))
    show("with enable_cache, a second process", f"{firsts[1]:.1f} s, {firsts[1] / firsts[0]:.2f} of {firsts[0]:.1f} s")


def last_release() -> None:
    """The workloads of `analysis` and `simulation`."""
    tasks = {
        "one trial, ms": ("analyses", {}, 20),
        "with a user's odds ratio, ms": ("analyses", {"own": True}, 20),
        "a warm replicate, ms": ("vaccines", {}, 2000),
    }
    with released(SECOND) as folder, Worker(ROOT) as now, Worker(folder) as before:
        for what, (task, options, count) in tasks.items():
            # The runs take turns, so that a slow spell hits both alike. The first round compiles.
            rounds = [[each.seconds(task, replicates=count, **options) for each in (now, before)] for _ in range(8)]
            _compare(what, *(1e3 * statistics.median(x) / count for x in zip(*rounds[1:], strict=True)))


def _compare(what: str, now: float, before: float) -> None:
    show(what, f"{now:.2f}; the release {before:.2f}; ratio {now / before:.2f}")
