"""One self-contained HTML page. Everything put into it is escaped, and it can run no script."""

from __future__ import annotations

import base64
import html
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from ..base.errors import InputError, muted
from ..results.display import html_table, printable
from .export import image_for_a_page

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 60rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
.wide { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.875rem; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.6rem; border-bottom: 1px solid #e2e2e2; }
th { border-bottom: 1px solid #555; }
td[style*="left"] { min-width: 3rem; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; height: auto; }
figcaption { font-size: 0.875rem; color: #555; }
.warnings { background: #fff6e0; border-left: 4px solid #b07500; padding: 0.6rem 0.8rem 0.6rem 1.8rem; }
.conclusion { font-weight: 600; }
dt { font-weight: 600; margin-top: 0.5rem; }
dd { margin: 0; font: 0.85rem/1.5 ui-monospace, monospace; }
.narrow { display: none; font-size: 0.875rem; color: #555; }
@media screen and (max-width: 40rem) {
  table { font-size: 0.75rem; } th, td { padding: 0.2rem 0.3rem; } .narrow { display: block; }
}
@media print { .wide { overflow: visible; } figure { break-inside: avoid; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    def __init__(self, title: str) -> None:
        self._title = _escaped(title)
        self._parts = [f"<h1>{self._title}</h1>", "<p class='narrow'>Wide tables scroll sideways.</p>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_escaped(text)}</h2>")

    def paragraph(self, text: str, *, conclusion: bool = False) -> None:
        self._parts.append(("<p class='conclusion'>" if conclusion else "<p>") + f"{_escaped(text)}</p>")

    def warnings(self, notes: Iterable[str]) -> None:
        items = "".join(f"<li>{_escaped(note)}</li>" for note in notes)
        self.heading("Warnings")
        self._parts.append(f"<ul class='warnings'>{items}</ul>" if items else "<p>None.</p>")

    def table(self, frame: pd.DataFrame) -> None:
        self._parts.append(f"<div class='wide' tabindex='0'>{html_table(frame)}</div>")

    def figure(self, draw: Callable[[], Any], caption: str) -> None:
        """The plot that `draw` makes. One too large to draw must not cost the reader the tables."""
        try:
            with muted():
                image, media_type, width = image_for_a_page(draw())
        except InputError as error:
            self.paragraph(f"A figure is left out. {error}")
            return
        source = f"data:{media_type};base64," + base64.b64encode(image).decode()
        self._parts.append(
            f'<figure><img src="{source}" width="{width}" alt="{_escaped(caption)}">'
            f"<figcaption>{_escaped(caption)}</figcaption></figure>"
        )

    def facts(self, facts: Mapping[str, Any]) -> None:
        self._parts.append(
            "<dl>" + "".join(f"<dt>{_escaped(k)}</dt><dd>{_escaped(v)}</dd>" for k, v in facts.items()) + "</dl>"
        )

    def html(self) -> str:
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n<body>\n"
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )


def _escaped(text: Any) -> str:
    return html.escape(printable(text))
