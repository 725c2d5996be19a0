"""One table, laid out for a terminal or a notebook."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from torch import Tensor

_ALERT = "border-left: 4px solid #d9480f; padding-left: 0.6em"


@dataclass(frozen=True)
class Table:
    """`rows` of text, the headings first, with a label at the start of each."""

    rows: Sequence[Sequence[str]]
    warnings: Sequence[str]
    title: str = ""
    notes: Sequence[str] = ()
    footer: str = ""

    def text(self) -> str:
        first, *widths = (max(map(len, column)) for column in zip(*self.rows, strict=True))
        lines = [
            label.ljust(first) + "".join(c.rjust(w + 3) for c, w in zip(cells, widths, strict=True))
            for label, *cells in self.rows
        ]
        blocks = [
            [self.title, *(f"- {note}" for note in self.notes)],
            [*lines, self.footer],
            *([f"Warning: {warning}"] for warning in self.warnings),
        ]
        return "\n\n".join(filter(None, ("\n".join(filter(None, block)) for block in blocks)))

    def html(self) -> str:
        """Warnings come first, since a notebook may fold a long output."""
        notes = "".join(_tag("li", note) for note in self.notes)
        head, body = _row(self.rows[0], "th"), "".join(_row(row, "td") for row in self.rows[1:])
        parts = [
            self.title and _tag("p", self.title, "font-weight: bold"),
            *(_tag("p", f"Warning: {warning}", _ALERT) for warning in self.warnings),
            notes and f"<ul>{notes}</ul>",
            f"<table><thead>{head}</thead><tbody>{body}</tbody></table>",
            self.footer and _tag("p", self.footer),
        ]
        return f"<div>{''.join(parts)}</div>"


def with_error(value: Tensor, error: Tensor) -> str:
    """`value ± error`, to the error's second digit."""
    size = float(error)
    digits = min(8, max(1, 1 - math.floor(math.log10(size)))) if 0 < size < math.inf else 3
    return f"{float(value):.{digits}f} ± {size:.{digits}f}"


def located(value: float, spread: float, digits: int = 3) -> str:
    """`value` with about `digits` digits of a narrower `spread` in it, or else with four."""
    narrow = 0 < spread < abs(value) < math.inf
    more = math.ceil(math.log10(abs(value)) - math.log10(spread)) if narrow else 4 - digits
    return f"{value:.{min(digits + more, 10)}g}"


def _row(row: Sequence[str], tag: str) -> str:
    cells = "".join(_tag(tag, cell, "text-align: right") for cell in row[1:])
    return f"<tr>{_tag('th', row[0], 'text-align: left')}{cells}</tr>"


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = style and f' style="{style}"'
    return f"<{name}{attribute}>{escape(text)}</{name}>"
