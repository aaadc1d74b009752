"""`jaxplat analyze`."""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..base.errors import InputError, listing
from ..base.labels import as_typed, folded
from ..engine.event_counts import event_counts
from ..estimands.risks import adjusted_risk, relative_risk
from ..inference.bootstrap import bootstrap
from ..io.trial_file import read_trial
from ..models import cox
from ..monitoring.monitor import monitor
from ..report import methods
from ..report.findings import Findings, Section, enrollment_section, sections_of, summary_of
from ..results.estimate import Estimate
from ..trials.dates import ORDERS
from ..trials.trial import Trial
from .analysis import Analysis
from .options import add_analysis_options
from .output import check_outputs, checksum, emit, write_report

_PASSED_ON = (
    *("time", "event", "censor", "arm", "control", "window", "covariates", "counts", "cluster"),
    *("event_value", "censored_value", "competing", "missing", "na_values", "decimal", "sheet", "adam", "param"),
    *("start", "end", "entry", "site", "date_order", "event_date", "id", "encoding", "tie_rounding"),
    *("outcome", "levels", "baseline"),
)


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV or other text, xlsx, Parquet, xpt, sas7bdat, dta, sav, rds or rda"
    )
    add = parser.add_argument_group("columns").add_argument
    add("--time", metavar="C", help="follow-up time; leave out for a binary outcome")
    add("--event", metavar="C", help="the event: 0/1, true/false or yes/no")
    add("--censor", metavar="C", help="in place of --event, a censoring flag where 0 is the event")
    add("--outcome", metavar="C", help="in place of --time and --event, a number or an ordered level")
    add("--levels", nargs="+", metavar="L", help="the levels of an ordinal outcome, lowest first")
    add("--arm", metavar="C", help="the arm")
    add("--control", nargs="+", metavar="LABEL", help="the control's label, or matched placebos to pool")
    add("--window", metavar="C", help="the enrollment window")
    add("--covariates", nargs="+", metavar="C", help="discrete baseline covariates")
    add("--baseline", nargs="+", metavar="C", help="columns of numbers, dates or labels to adjust for")
    add("--eligible", nargs="+", action="extend", metavar="ARM=C", help="a yes-or-no column of who could get an arm")
    add(
        "--probabilities",
        nargs="+",
        action="extend",
        metavar="ARM=C",
        help="each arm's randomization probability, or 'estimated'",
    )
    add("--counts", metavar="C", help="frequencies, for a table with one row per group")
    add("--cluster", metavar="C", help="households, rings or the like")
    add("--id", metavar="C", help="the participant's identifier; a repeat is then an error")
    add("--open", nargs="+", metavar="ARM=W,W", help="each arm's windows; with --entry, its opening and closing dates")
    add("--merge-windows", nargs="+", metavar="W,W", help="windows to join for --adjust and --by")

    add = parser.add_argument_group("reading the file").add_argument
    add("--event-value", nargs="+", metavar="V", help="the event's code, under any other coding")
    add("--censored-value", nargs="+", metavar="V", help="the codes that mean censored")
    add("--competing", nargs="+", metavar="V", help="the codes of competing events")
    add("--missing", choices=("error", "drop"), default="error", help="what to do with incomplete rows")
    add("--na-values", nargs="+", metavar="V", help="further values that mean missing")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', for numbers such as 1,234")
    add("--sheet", metavar="NAME", help="the workbook's sheet, or the rda file's data frame")
    add("--encoding", metavar="NAME", help="such as cp1251, for a file that is neither Unicode nor Windows-1252")
    add("--tie-rounding", action="store_true", help="make one time of those that differ only by rounding")
    add("--where", nargs="+", action="extend", metavar="C=V", help="keep only these rows")
    add("--adam", action="store_true", help="read an ADaM ADTTE: AVAL, CNSR, and TRTP or TRT01P")
    add("--param", metavar="PARAMCD", help="the ADaM parameter")

    add = parser.add_argument_group("dates").add_argument
    add("--start", metavar="C", help="with --end, in place of --time: the date on which follow-up starts")
    add("--end", metavar="C", help="the date of the event or of censoring")
    add("--event-date", metavar="C", help="in place of --event, the event's date, empty where there was none")
    add("--entry", metavar="C", help="the enrollment date; with --open or --schedule it gives the windows")
    add("--schedule", metavar="FILE", help="a table of arm, opens, closes and perhaps site")
    add("--site", metavar="C", help="the site, to derive windows within each")
    add("--date-order", choices=ORDERS, help="for dates such as 01/02/2021")
    add("--delay", metavar="T", help="a number or a column: the time until an outcome without follow-up is known")
    add("--as-of", metavar="DATE", help="analyze the data as they stood then")
    add("--look-dates", nargs="+", metavar="DATE", help="with --monitoring, when the looks were held")
    add("--final", action="store_true", help="with --monitoring, make the end of the data the last look")
    add_analysis_options(parser)
    parser.add_argument("--bootstrap", type=int, metavar="N", help="check the standard errors by N reweightings")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="for --bootstrap (default: 0)")
    parser.add_argument("--report", metavar="FILE.html", help="also write a self-contained report")


def run(args: argparse.Namespace) -> None:
    analysis = Analysis.of(args)
    check_outputs([args.report], [args.file, args.schedule, args.monitoring])
    if (args.final or args.look_dates) and not args.monitoring:
        raise InputError("--final and --look-dates go with --monitoring.")
    trial = read_trial(args.file, **_reading_options(args))
    trial = trial if args.as_of is None else trial.as_of(args.as_of)
    analysis = analysis.suited_to(trial.protocol.outcome, monitored=bool(args.monitoring))
    if args.merge_windows:
        trial = trial.merge_windows([[as_typed(w, trial.windows) for w in g.split(",")] for g in args.merge_windows])
    findings = findings_of(trial, analysis, f"Analysis of {Path(args.file).name}", with_risks=bool(args.report))
    if (rule := analysis.rule(args.monitoring)) is not None:
        report = monitor(trial, rule, args.look_dates, args.final)
        findings.sections[1:1] = sections_of("monitoring", report)
        findings.notes += report.notes
        findings.methods += methods.of_result(report)
        findings.methods.append("The other tables use all the data, with no allowance for the looks.")
    if args.bootstrap is not None:
        _add_bootstrap(findings, trial, analysis, args.bootstrap, args.seed)
    emit(findings, args.format)
    if args.report:
        for path in filter(None, [args.file, args.schedule, args.monitoring]):
            findings.facts |= checksum(path)
        findings.facts["Seed"] = args.seed if args.bootstrap else "none: the analysis draws no random numbers"
        write_report(args.report, findings, args)


def findings_of(trial: Trial, analysis: Analysis, title: str, *, with_risks: bool) -> Findings:
    results = analysis(trial)
    sections, notes = [enrollment_section(trial)], list(trial.notes)
    for key, result in results.items():
        notes += result.notes
        options = analysis.intervals(result)
        sections += sections_of(key, result, analysis.heading(result) if options else None, **options)

    main = sections[1]
    if trial.protocol.outcome.has_events:
        main.shown = _with_counts(main.frame, event_counts(trial, analysis.times, by=analysis.by))
    main.figures = [*main.figures, *_overview_figures(trial, analysis, results[analysis.key])]
    if with_risks and trial.protocol.outcome.has_events and (analysis.times or not trial.protocol.outcome.has_times):
        sections.insert(2, _risks(trial, analysis))
    if analysis.constancy:
        per_window = relative_risk(trial, analysis.times, by="window", adjust=analysis.adjustment, curve=analysis.curve)
        frame = per_window.to_frame(**analysis.intervals(per_window))
        sections.append(Section("per_window", "Relative risk in each window", frame))
    adjusted = (*trial.covariates, *trial.baseline) if analysis.adjust is None else analysis.adjust
    if analysis.estimand in ("win-probability", "quantile-difference"):
        adjusted = [name for name in adjusted if name in trial.baseline]
    summary = f"{summary_of(trial)}; " + (
        f"adjusted for {listing(adjusted, quote=False)}." if adjusted else "not adjusted."
    )
    return Findings(title, summary, sections, notes, analysis.methods(results))


def _reading_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in _PASSED_ON}
    options |= {"where": _assignments(args.where, "--where", "ITTFL=Y"), "open": _schedule(args)}
    for name, example in (("eligible", "B=could_get_B"), ("probabilities", "A=pA, for every arm and the control")):
        given = getattr(args, name) or []
        if name == "probabilities" and len(given) == 1 and "=" not in given[0]:
            options[name] = given[0]
        elif given:
            options[name] = {arm: columns[-1] for arm, columns in _assignments(given, f"--{name}", example).items()}
    if args.delay is not None:
        options["delay"] = folded(args.delay) if isinstance(folded(args.delay), float) else args.delay
    known = (*(args.covariates or ()), *(args.baseline or ()), args.window, "window")
    return options | {"keep": [name for name in args.subgroups or () if name not in known] or None}


def _add_bootstrap(findings: Findings, trial: Trial, analysis: Analysis, replicates: int, seed: int) -> None:
    main, again = analysis.main(trial), bootstrap(analysis.main, trial, replicates, seed)
    frame = main.rows.to_frame().assign(std_error=main.std_error, bootstrap_std_error=again.std_error)
    findings.sections.append(Section("bootstrap", f"Standard errors, and those of {replicates:,} reweightings", frame))
    findings.notes += again.notes
    findings.methods.append("Standard errors were checked by a bootstrap with Poisson weights.")


def _with_counts(frame: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    shown = frame.copy()
    for name, side in (("events/n", ""), ("control events/n", "control_")):
        pairs = zip(counts[f"{side}events"], counts[f"{side}participants"], strict=True)
        shown.insert(len(shown.columns), name, [f"{d}/{n}" for d, n in pairs], allow_duplicates=True)
    return shown


def _overview_figures(trial: Trial, analysis: Analysis, main: Estimate) -> list[tuple[Any, str]]:
    figures: list[tuple[Any, str]] = []
    if len(trial.arms) > 1 and analysis.by is None:
        last = main.sel(time=max(analysis.times)) if analysis.times else main
        theta = analysis.theta(main)
        options = {**analysis.intervals(main), **({} if theta == "ratio" else {"scale": "linear"})}
        options["interval"] = analysis.interval or ("profile" if theta == "efficacy-ratio" else None)
        figures.append((lambda: plots.contrast_matrix(last, theta, **options), "Every pair of arms."))
    if analysis.efficacy and analysis.times:

        def efficacy() -> np.ndarray:
            times = np.linspace(0.2, 1, 17) * max(analysis.times or [])
            curves = relative_risk(trial, times, adjust=analysis.adjustment, curve=analysis.curve)
            return plots.efficacy_curves(curves, analysis.level)

        figures.append((efficacy, "Efficacy over time. Each band holds for the whole of that arm's curve."))
    return figures


def _risks(trial: Trial, analysis: Analysis) -> Section:
    options: dict[str, Any] = {"adjust": analysis.adjustment, "curve": analysis.curve}
    risks = adjusted_risk(trial, analysis.times, by=analysis.by, model=cox() if analysis.model else None, **options)
    labels = risks.rows.to_frame().iloc[::2, :-1].reset_index(drop=True)
    frame = labels.assign(risk=risks.value[::2], control_risk=risks.value[1::2])
    curves = functools.partial(plots.risk_curves, trial, analysis.times, **options)
    figures = [(curves, "Risk over time in each arm and among its concurrent controls.")] if analysis.times else []
    return Section("risks", "Risks in each arm and among its controls", frame, figures=figures)


def _assignments(items: list[str] | None, option: str, example: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for item in items or []:
        name, equals, value = item.rpartition("=") if option != "--where" else item.partition("=")
        if not (name and equals):
            raise InputError(f"{option} takes entries such as {example}, not {item!r}.")
        found.setdefault(name, []).append(value)
    return found


def _schedule(args: argparse.Namespace) -> Any:
    if args.open and args.schedule:
        raise InputError("Give --open or --schedule, not both.")
    by_date = args.entry and not args.window
    given = _assignments(args.open, "--open", "A=2021-01-04,2021-06-30" if by_date else "A=1,2")
    if by_date:
        return {arm: [span.split(",") for span in spans] for arm, spans in given.items()} or args.schedule
    return {arm: ",".join(windows).split(",") for arm, windows in given.items()} or args.schedule
