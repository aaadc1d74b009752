"""`jaxplat simulate`."""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ..base.errors import InputError
from ..design.design import Design
from ..estimates.estimate import Estimate
from ..report import methods
from ..simulation.simulate import simulate
from ..simulation.study import Study
from ..trials.trial import enrollment_table
from .options import Analysis, add_analysis_options
from .output import Findings, Section, check_outputs, checksum, emit, write_report

_MCSE_SHOWN = (
    "coverage_mcse",
    "joint_coverage_mcse",
    "rejection_rate_mcse",
    "width_ratio_mcse",
    "power_difference_mcse",
)


def add_design_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN.toml", help="a design file")
    parser.add_argument("--cut", type=float, metavar="T", help="analyze at this calendar time, not the file's")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="fixes the simulated trials (default: 0)")
    add_analysis_options(parser)


def design_of(args: argparse.Namespace) -> Design:
    design = Design.from_toml(args.design)
    return design if args.cut is None else design.replace(cut=args.cut)


def enrollment_section(design: Design, key: str = "enrollment", heading: str = "Participants by window") -> Section:
    figures = [(design.plot, "The platform's timeline.")]
    return Section(key, heading, enrollment_table(design.enrollment()), figures=figures)


def arguments(parser: argparse.ArgumentParser) -> None:
    add_design_options(parser)
    add = parser.add_argument_group("the study").add_argument
    add("--replicates", type=int, default=1000, metavar="N", help="how many trials (default: 1000)")
    add("--versus-separate", action="store_true", help="also simulate one separate trial per arm, and compare")
    add("--checkpoint", metavar="DIR", help="keep finished replicates here; run again to resume or extend")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    add("--save", metavar="FILE", help="save the study, for jaxplat.Study.load")
    add("--report", metavar="FILE.html", help="also write a self-contained report")


def run(args: argparse.Namespace) -> None:
    analysis, design = Analysis.of(args), design_of(args)
    check_outputs([args.report, args.save], [args.design])
    with _client(args.scheduler) as client:

        def study_of(design: Design, checkpoint: str | None) -> Study:
            options = {"client": client, "checkpoint": checkpoint, "keep_covariance": args.simultaneous or None}
            return simulate(design, analysis, args.replicates, args.seed, **options)

        study = study_of(design, args.checkpoint)
        inner = args.checkpoint and os.path.join(args.checkpoint, "separate")
        separate = study_of(design.separate_trials(), inner) if args.versus_separate else None

    sections, notes = [enrollment_section(design), *summary_sections(study, analysis)], list(study.notes)
    if separate is not None:
        notes += [f"Separate trials: {note}" for note in separate.notes]
        for name in study.names:
            if name != "constancy":  # Its rows differ, since separate trials have other windows.
                frame = study.compare(separate, name, **_options(study, name, analysis))
                frame = frame.rename(columns=lambda column: column.replace("other_", "separate_"))
                heading = (
                    f"{_title(study, name)}: the platform ({study.participants:,.0f} participants) against separate "
                    f"trials ({separate.participants:,.0f})"
                )
                shown = _for_people(frame.drop(columns=["participants", "separate_participants"]))
                sections.append(Section(f"{name}_versus_separate", heading, frame, shown))
    summary = f"{len(study):,} simulated trials of {study.participants:,.0f} participants, with seed {study.seed}."
    findings = Findings(f"Simulation of {design.name or Path(args.design).name}", summary, sections, notes)
    emit(findings, args.format)
    if args.save:
        study.save(args.save)
    if args.report:
        results = {name: study[name] for name in study.names}
        findings.methods = [
            methods.of_simulation(design, len(study), study.seed),
            *analysis.methods(design.sample(), results),
        ]
        findings.facts = {**checksum(args.design), "Seed": study.seed}
        write_report(args.report, findings, args)


def summary_sections(study: Study, analysis: Analysis, prefix: str = "") -> Iterator[Section]:
    for name in study.names:
        options = _options(study, name, analysis)
        frame = study.summary(name, **options)
        heading = analysis.heading(study[name]) if options else _title(study, name)
        figures = [(functools.partial(study.plot, name, **options), "Coverage." if options else "Rejection rate.")]
        yield Section(
            prefix + name, ("Simulated: " if prefix else "") + heading, frame, _for_people(frame), figures=figures
        )


def _options(study: Study, name: str, analysis: Analysis) -> dict[str, Any]:
    return analysis.intervals(study[name]) if isinstance(study[name], Estimate) else {}


def _title(study: Study, name: str) -> str:
    result = study[name]
    title = f"noninferiority of {result.candidate}" if name == "noninferiority" else result.name
    return title[:1].upper() + title[1:]


def _for_people(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the Monte Carlo errors of lesser figures, which would double the table's width."""
    return frame[[name for name in frame if not name.endswith("_mcse") or name in _MCSE_SHOWN]]


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        import distributed

        client = distributed.Client(address, timeout=15)
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
