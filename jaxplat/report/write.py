"""`write_report`: any sections as a web page, a Word file, LaTeX or Markdown."""

from __future__ import annotations

import datetime
import importlib
import importlib.metadata
import itertools
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.errors import InputError, muted, warn
from ..base.files import PathLike
from ..base.version import __version__
from ..results.display import printable
from ..results.section import Section
from ..trials.trial import Trial, require_trial
from .document import Block, Document, Facts, Heading, Paragraph, Table, Warnings
from .findings import METHODS, TO_REPEAT, WARNINGS, Findings, enrollment_section, is_by_heading, once_each, summary_of
from .pictures import closed, figure_of, picture
from .trial_words import in_trial_words

_FORMATS = {".docx": "word", ".tex": "latex", ".md": "markdown"}
_MOST_CELLS_ON_PAPER = 100_000


def write_report(path: PathLike, results: Any, trial: Trial | None = None, title: str | None = None) -> None:
    """Write sections to one document, with the warnings on its results and the methods that made them.

    The file's suffix gives the format: .docx for Word, .tex for LaTeX, .md for Markdown, and any other but .pdf for a
    web page, which is self-contained and runs no script. LaTeX and Markdown keep their figures in a folder beside the
    file. Every text stays text, so Markdown or LaTeX in a section is printed as it was typed. It is written atomically.

    Args:
        path: The file.
        results: A dict from headings to sections, in order; a list of sections; or one. A section is a result, a text,
            a DataFrame, a Matplotlib figure, or a list of those. A blank line in a text starts a paragraph, and a
            figure's `set_label` is its caption. Texts headed "Methods" or "Warnings" join those of the results.
        trial: Adds its enrollment, its warnings and a digest of its data. A document from `reports` has those already.
        title: By default "Trial report", or that of a document from `reports`.

    >>> import jaxplat as jp
    >>> rr = jp.Estimate.from_moments([0.3, 0.4], [[0.0009, 0], [0, 0.0016]], arms=["A", "B"], scale="log")
    >>> write_report("report.docx", {"Summary": "Both arms work.", "Relative risks": rr})
    """
    check_format(path)
    findings = Findings("Trial report", "", [], [])
    if is_by_heading(results):
        findings.include_all(results)
    else:
        findings.include("", results)
    if not findings.sections:
        raise InputError("There are no results to report.")
    if trial is not None:
        require_trial(trial)
    if findings.provenance is not None:
        findings.title = findings.provenance.title_given
    elif trial is not None:
        findings.summary = f"{summary_of(trial)}."
        findings.sections.insert(0, enrollment_section(trial))
        findings.notes[:0] = trial.notes
        findings.facts |= trial._facts()
    findings.title = findings.title if title is None else title
    write_findings(path, findings)


def check_format(path: PathLike) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A report's first argument is the name of its file, not a {type(path).__name__}.")
    if Path(path).suffix.lower() == ".pdf":
        raise InputError(
            f"Cannot write {path}: a report is a .html, .docx, .tex or .md file. For a PDF, compile the .tex, or "
            "export the .docx from Word."
        )


def write_findings(path: PathLike, findings: Findings) -> None:
    check_format(path)
    name = _FORMATS.get(Path(path).suffix.lower(), "page")
    if Path(path).suffix.lower() in (".doc", ".rtf", ".odt"):
        warn(f"{path} is written as a web page. For a word processor, end its name in .docx.")
    if name in ("word", "latex"):
        cells = sum(section.for_people.size for section in findings.sections if section.for_people is not None)
        limits.check(
            cells, _MOST_CELLS_ON_PAPER, "cells of tables for Word or LaTeX", "Write a web page or a CSV file."
        )
    writer = importlib.import_module(f"{__package__}.formats.{name}")
    blocks = list(_blocks(findings, writer.PICTURES))
    for i, (block, following) in enumerate(itertools.pairwise(blocks)):
        if isinstance(block, Paragraph) and isinstance(following, Table):
            blocks[i] = block._replace(leads_a_table=True)
    writer.write(path, Document(printable(findings.title), blocks))


def _blocks(findings: Findings, pictures: str) -> Iterator[Block]:
    if findings.summary:
        yield Paragraph(printable(findings.summary))
    sections = findings.sections
    for sentence in dict.fromkeys(sentence for section in sections for sentence in section.conclusions):
        yield Paragraph(printable(sentence), is_conclusion=True)
    # Words that open a document come before its warnings, and every number after them.
    later = (i for i, x in enumerate(sections) if not x.text or (i and x.heading) or x.key == METHODS)
    opening = next(later, len(sections))
    opening *= opening == len(sections) or bool(sections[opening].heading)
    for section in sections[:opening]:
        yield from _of_section(section, pictures)
    notes = dict.fromkeys([*findings.cautions, *map(in_trial_words, findings.notes)])
    yield Heading(WARNINGS)
    yield Warnings(list(map(printable, notes))) if notes else Paragraph("None.")
    methods = [
        Paragraph(printable(text.strip())) for text in " ".join(once_each(findings.methods)).split("\n") if text.strip()
    ]
    own = [i for i, section in enumerate(sections) if section.key == METHODS and section.text]
    for i, section in enumerate(sections[opening:], opening):
        yield from _of_section(section, pictures)
        if own[-1:] == [i]:
            yield from methods
    if not own and methods:
        yield Heading(METHODS)
        yield from methods
    yield Heading(TO_REPEAT)
    facts = {**findings.facts, "Written": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"}
    yield Facts([(printable(name), printable(fact)) for name, fact in (facts | {"Versions": _versions()}).items()])


def _of_section(section: Section, pictures: str) -> Iterator[Block]:
    if section.heading:
        yield Heading(printable(section.heading.replace("\n", ". ")))
    for text in [*section.text, *[f"{section.caption.rstrip('.')}."] * bool(section.caption)]:
        yield Paragraph(printable(text.replace(".\n", "\n").replace("\n", ". ")))
    if (frame := section.for_people) is not None and len(frame.columns):
        yield Table.of(frame)
    for drawn, caption in section.figures:
        try:
            with muted():
                figure = figure_of(drawn) or closed(drawn())
        except InputError as error:  # One too large to draw must not cost the reader the tables.
            yield Paragraph(printable(f"A figure is left out. {in_trial_words(str(error))}"))
        else:
            yield picture(figure, printable(caption), pictures)


def _versions() -> str:
    names = ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax")
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in names]
    return ", ".join([f"jaxplat {__version__}", f"Python {platform.python_version()}", *libraries])
