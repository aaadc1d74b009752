"""`jaxplat`: parse the command, run it, and turn bad input into a message and exit status 2."""

from __future__ import annotations

import argparse
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from ..base.errors import AnalysisWarning, InputError
from ..base.version import __version__
from ..compute.cache import cache_enabled
from ..results.display import printable
from ..simulation.cluster import WAITING
from . import analyze, benchmark, check, demo, forecast, plan, simulate, studies


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="jaxplat", description="Compare the arms of a platform trial.")
    top.add_argument("--version", action="version", version=f"jaxplat {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary, arguments, run in (
        ("demo", "generate a small platform trial and analyze it", demo.arguments, demo.run),
        ("analyze", "analyze a trial's file", analyze.arguments, analyze.run),
        ("forecast", "predict when a running trial will reach its counts of events", forecast.arguments, forecast.run),
        ("simulate", "simulate a design's operating characteristics", simulate.arguments, simulate.run),
        ("plan", "find a design's power, size and allocation without simulating", plan.arguments, plan.run),
        ("check", "check an analysis against itself, on a design", check.arguments, check.run),
        ("reproduce", "rerun the studies of Huang and Luedtke's paper", studies.reproduce_arguments, studies.reproduce),
        ("validate", "check coverage and size by simulation", studies.validate_arguments, studies.validate),
        ("benchmark", "time simulation on each kind of device here", benchmark.arguments, benchmark.run),
    ):
        # An abbreviation would stop working as soon as another option began the same way.
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        arguments(command)
        command.set_defaults(run=run)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        gc.freeze()  # The process is ours, and rescanning what the imports made would slow a short command.
    argv = list(sys.argv[1:] if argv is None else argv)
    args = parser().parse_args(argv)
    args.command_line = ["jaxplat", *argv]
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Programs read CSV and JSON as UTF-8. People read everything else in their terminal's own encoding.
            for_programs = stream is sys.stdout and getattr(args, "format", "table") != "table"
            stream.reconfigure(encoding="utf-8" if for_programs else None, errors="backslashreplace")
    try:
        with cache_enabled(), warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)  # Each command reports its results' notes, once.
            warnings.filterwarnings("always", WAITING, AnalysisWarning)
            status = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        print(f"jaxplat: error: {printable(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxplat: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        with contextlib.suppress(OSError):  # The reader has gone, so the flush at exit must not fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status or 0
