"""`jaxplat plan`."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError, one_of, whole
from ..base.files import write_bytes
from ..design.design import Design
from ..design.scenarios import ByScenario, Scenarios
from ..estimands.risks import event_counts
from ..estimates.estimate import Estimate
from ..planning.allocation import OBJECTIVES, optimize_allocation
from ..planning.expected import Plan, expected
from ..planning.sample_size import sample_size
from ..report.export import image_bytes
from ..report.study_plots import power_plot
from ..simulation.simulate import simulate
from .options import Analysis
from .output import Findings, Section, check_outputs, collected_warnings, emit
from .scenarios import grid_of
from .simulate import add_design_options, design_of, enrollment_section, summary_sections

_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0)


def arguments(parser: argparse.ArgumentParser) -> None:
    add_design_options(parser)
    add = parser.add_argument_group("planning").add_argument
    add("--power", type=float, metavar="P", help="scale the design until every test has this power")
    add("--width", type=float, metavar="W", help="or until no interval (of the contrasts, if any) is wider than this")
    add(
        "--optimize",
        nargs="?",
        const="auto",
        choices=("auto", *OBJECTIVES),
        help="reallocate first: for power if there is a test, else for the mean variance (of the contrasts, if any)",
    )
    add("--floor", type=int, metavar="N", help="with --optimize, the least size of an arm in a window (default: 10)")
    add("--keep-window-totals", action="store_true", help="with --optimize, move nobody between windows")
    add("--confirm", nargs="?", type=int, const=2000, metavar="N", help="check the answer on N simulated trials (2000)")
    add("--plot", metavar="FILE.png", help="draw the power curve, as png, pdf or svg")
    add("--write-design", metavar="FILE.toml", help="write the optimized or scaled design")


def run(args: argparse.Namespace) -> None:
    analysis, design = Analysis.of(args), design_of(args)
    check_outputs([args.plot, args.write_design], [args.design])
    _check(args)
    if args.vary:
        _run_grid(grid_of(design, args.vary), analysis, args)
        return
    plan = expected(design, analysis)
    estimate = "contrast" if "contrast" in plan else analysis.key
    sections, steps = [], []
    with collected_warnings() as notes:
        if args.optimize:
            objective = args.optimize if args.optimize != "auto" else "power" if args.candidate else "mean-variance"
            name = "noninferiority" if objective == "power" else estimate
            options = {"floor": args.floor, "window_totals": args.keep_window_totals}
            design = optimize_allocation(design, objective, analysis=analysis, result=name, **options)
            before, plan = plan, expected(design, analysis)
            sections.append(_gain(before[name], plan[name]))
            steps.append(f"The allocation is optimized for {objective.replace('-', ' ')}.")
        if args.power is not None or args.width is not None:
            name = "noninferiority" if args.width is None else estimate
            scale = None if args.width is None else analysis.intervals(plan[name])["scale"]
            size = sample_size(
                design, analysis, power=args.power, width=args.width, result=name, level=args.level, scale=scale
            )
            frame = size.to_frame().assign(participants=size.participants, reachable=size.reachable)
            sections.append(Section("sample_size", size._display()[0], frame, size.to_frame()))
            if size.plan is not None:
                design, plan = size.plan.design, size.plan
                steps.append(f"The sizes are scaled by {size.factor:.4g}.")
    notes += plan.notes

    sections = [enrollment_section(design), *sections, *_plan_sections(plan, analysis)]
    if args.candidate:
        curve = _power_curve(design, analysis)
        sections.append(Section("power_curve", "Power by total size", curve, _side_by_side(curve)))
    if args.confirm is not None:
        study = simulate(design, analysis, args.confirm, args.seed, keep_covariance=args.simultaneous or None)
        sections += summary_sections(study, analysis, "simulated_")
        notes += study.notes
    summary = f"A plan for {design.participants:,} participants, with {plan.events:,.0f} events expected."
    emit(Findings("", " ".join([summary, *steps]), sections, notes), args.format)
    if args.write_design:
        design.to_toml(args.write_design)
    if args.plot:
        image = image_bytes(power_plot(curve, along="participants"), Path(args.plot).suffix[1:].lower())
        write_bytes(args.plot, image)


def _run_grid(grid: Scenarios, analysis: Analysis, args: argparse.Namespace) -> None:
    plans = expected(grid, analysis)
    sizes = plans.stacked(
        lambda plan: pd.DataFrame({"participants": plan.design.participants, "events": [plan.events]})
    )
    sections, notes = [Section("scenarios", "Participants, and the events expected", sizes)], list(plans.notes)
    for alike in zip(*(_plan_sections(plan, analysis) for plan in plans.values()), strict=True):
        frames = ByScenario({key: each.frame for key, each in zip(plans, alike, strict=True)}, plans.varied)
        sections.append(Section(alike[0].key, alike[0].heading, frames.stacked(lambda frame: frame)))
    if args.confirm is not None:
        studies = simulate(grid, analysis, args.confirm, args.seed, keep_covariance=args.simultaneous or None)
        sections += summary_sections(studies, analysis, "simulated_")
        notes += studies.notes
    emit(Findings("", f"Plans for {len(plans):,} scenarios.", sections, notes), args.format)
    if args.plot:
        write_bytes(args.plot, image_bytes(plans.plot("noninferiority"), Path(args.plot).suffix[1:].lower()))


def _check(args: argparse.Namespace) -> None:
    if args.vary and (args.power is not None or args.width is not None or args.optimize or args.write_design):
        raise InputError(
            "--power, --width, --optimize and --write-design each find one design, so leave out --vary. "
            "To see power at several sizes, use --vary scale=1,1.5,2."
        )
    if args.candidate is None and (args.power is not None or args.plot or args.optimize == "power"):
        raise InputError("Power is that of a noninferiority test, so give --candidate and --margin.")
    if not args.optimize and (args.floor is not None or args.keep_window_totals):
        raise InputError("--floor and --keep-window-totals go with --optimize.")
    if args.width is not None and (args.simultaneous or args.interval == "mover"):
        raise InputError("--width is that of single Wald intervals, so leave out --simultaneous and --interval.")
    if args.plot:
        one_of("image format", Path(args.plot).suffix.lower(), (".png", ".pdf", ".svg"))
    if args.confirm is not None:
        whole("--confirm", args.confirm, 1, limits.REPLICATES)


def _gain(before: Any, after: Any) -> Section:
    figure = "std_error" if isinstance(after, Estimate) else "power"
    old, new = getattr(before, figure), getattr(after, figure)
    frame = after.rows.to_frame().assign(**{f"{figure}_before": old, f"{figure}_after": new})
    return Section("optimized", "What the new allocation gains, at the same total", frame)


def _plan_sections(plan: Plan, analysis: Analysis) -> list[Section]:
    sections = []
    for name, result in plan.items():
        if isinstance(result, Estimate):
            frame = result.to_frame(**analysis.intervals(result)).rename(columns={"estimate": "truth"})
            sections.append(Section(name, analysis.heading(result), frame.drop(columns="p_value", errors="ignore")))
        else:
            sections.append(Section(name, f"Power: {name}", result.to_frame()))
    counts = event_counts(plan.design.population(analysis.times, censored=True), analysis.times, by=analysis.by)
    sections[0].frame = sections[0].frame.assign(events=counts.events, control_events=counts.control_events)
    return sections


def _power_curve(design: Design, analysis: Analysis) -> pd.DataFrame:
    test_only = dataclasses.replace(analysis, constancy=False, best=False)
    frames = []
    for scaled in dict.fromkeys(design.scaled(factor) for factor in _FACTORS):
        frames.append(expected(scaled, test_only)["noninferiority"].to_frame())
        frames[-1].insert(0, "participants", scaled.participants)
    return pd.concat(frames, ignore_index=True)


def _side_by_side(curve: pd.DataFrame) -> pd.DataFrame:
    sizes = curve.participants.unique()
    power = np.reshape(curve.power.to_numpy(), (len(sizes), -1))
    labels = curve.drop(columns=["participants", "power"]).head(power.shape[1])
    return labels.assign(**{f"n={size:,}": row for size, row in zip(sizes, power, strict=True)})
