"""`write_report`: any results as one self-contained page."""

from __future__ import annotations

import importlib.metadata
import platform
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..base.errors import InputError, muted
from ..base.files import PathLike, write_text
from ..base.labels import with_dotted_keys
from ..base.version import __version__
from ..design.scenarios import ByScenario
from ..planning.expected import Plan
from ..trials.trial import Trial, require_trial
from . import methods
from .findings import Findings, enrollment_section, sections_of, summary_of
from .page import Page


def write_report(path: PathLike, results: Any, trial: Trial | None = None, title: str | None = None) -> None:
    """Write results to one HTML page, with their figures, their warnings, and the methods that made them.

    The page holds no participant's data and runs no script. It is written atomically.

    Args:
        path: The file.
        results: A dict from headings to results, in order; a list of results; or one. DataFrames serve too.
        trial: Adds its enrollment and its warnings.
        title: By default "Trial report".

    >>> import jaxplat as jp
    >>> rr = jp.Estimate.from_moments([0.3, 0.4], [[0.0009, 0], [0, 0.0016]], arms=["A", "B"], scale="log")
    >>> write_report("report.html", {"Relative risks": rr})  # doctest: +SKIP
    """
    if isinstance(results, Mapping) and not isinstance(results, Plan | ByScenario):
        named = list(with_dotted_keys(results).items())
    else:
        named = [("", result) for result in (results if isinstance(results, list | tuple) else [results])]
    if not named:
        raise InputError("There are no results to report.")
    findings = Findings("Trial report" if title is None else title, "", [], [])
    if trial is not None:
        require_trial(trial)
        findings = Findings(findings.title, f"{summary_of(trial)}.", [enrollment_section(trial)], list(trial.notes))
    said: set[str] = set()
    for heading, result in named:
        with muted():
            findings.sections += sections_of(heading or "Results", result, heading or None)
        findings.notes += [] if isinstance(result, pd.DataFrame) else result.notes
        sentences = [each for each in dict.fromkeys(methods.of_result(result)) if each not in said]
        said.update(sentences)
        findings.methods.append(f"{' '.join(sentences)}\n")
    write_page(path, findings)


def write_page(path: PathLike, findings: Findings) -> None:
    page = Page(findings.title)
    if findings.summary:
        page.paragraph(findings.summary)
    for section in findings.sections:
        for sentence in section.conclusions:
            page.paragraph(sentence, conclusion=True)
    page.warnings(dict.fromkeys(findings.notes))
    for section in findings.sections:
        page.heading(section.heading)
        if section.caption:
            page.paragraph(f"{section.caption}.")
        page.table(section.for_people)
        for draw, caption in section.figures:
            page.figure(draw, caption)
    page.heading("Methods")
    paragraphs = [text.strip() for text in " ".join(dict.fromkeys(findings.methods)).split("\n") if text.strip()]
    for text in paragraphs or ["These results do not record how they were made."]:
        page.paragraph(text)
    page.heading("To repeat this")
    libraries = [
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax")
    ]
    versions = ", ".join([f"jaxplat {__version__}", f"Python {platform.python_version()}", *libraries])
    page.facts({**findings.facts, "Versions": versions})
    write_text(path, page.html())
