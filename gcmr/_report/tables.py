"""statsmodels' tables, with the user's names kept as text in LaTeX, HTML and CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

WIDTH = 78
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an optional argument
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _inert(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell."""
    return (
        "'" + text if text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text) else text
    )


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(_inert, row) for row in rows])
    return out.getvalue()


def number(value: float, digits: int = 4) -> str:
    is_moderate = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if is_moderate else f"{value:.3g}"


class Table(SimpleTable):
    """Rows of text whose first column labels them."""

    def __init__(
        self, rows: Sequence[Sequence[str]], header: Sequence[str] | None = None, title: str = ""
    ) -> None:
        self.lines = [list(row) for row in ([header] if header else []) + list(rows)]
        self.has_header = bool(header)
        style = dict(fmt_params if header else fmt_2cols)
        if header:
            style |= {"colwidths": 9, "data_fmts": ["%s"]}
        else:
            style |= {
                "data_aligns": "rlr",
                "colwidths": None,
                "data_fmts": ["%s", "  %s", "%s"],
                "stubs_align": "l",
            }
        super().__init__(
            [row[1:] for row in rows],
            header and header[1:],
            [row[0] for row in rows],
            title,
            txt_fmt=style,
        )

    def as_csv(self, **options: Any) -> str:
        return _csv([[self.title]] * bool(self.title) + self.lines).rstrip("\n")

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html.escape(self.title)}</caption>"] * bool(self.title)
        for index, row in enumerate(self.lines):
            tags = ["th"] + ["th" if self.has_header and not index else "td"] * (len(row) - 1)
            cells = (
                f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        width = len(self.lines[0])
        rows = [" & ".join(map(_latex, row)) + r" \\" for row in self.lines]
        lines = [
            rf"\begin{{tabular}}{{{'l' + 'r' * (width - 1) if self.has_header else 'lrlr'}}}",
            *[rf"\multicolumn{{{width}}}{{c}}{{{_latex(self.title)}}} \\"] * bool(self.title),
            r"\toprule",
            *rows[: self.has_header],
            *[r"\midrule"] * self.has_header,
            *rows[self.has_header :],
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


def frame_table(
    frame: pd.DataFrame,
    title: str = "",
    formats: Sequence[Callable[[float], str]] | None = None,
    corner: str = "",
) -> Table:
    formats = formats or [number] * frame.shape[1]
    labels = [
        ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in frame.index
    ]
    rows = []
    for label, row in zip(labels, frame.to_numpy(object), strict=True):
        cells = zip(formats, row, strict=True)
        rows.append(
            [label, *(cell if isinstance(cell, str) else show(cell) for show, cell in cells)]
        )
    return Table(rows, [corner, *map(str, frame.columns)], title)


class _Escaped:
    """Renders ``safe_tables`` and ``notes``."""

    safe_tables: list[Table]
    notes: list[str]

    def as_latex(self, label: str = "") -> str:
        parts = [table.as_latex_tabular() for table in self.safe_tables] + list(
            map(_latex, self.notes)
        )
        return "\n\n".join(parts + [rf"\label{{{label}}}"] * bool(label))

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join([table.as_html() for table in self.safe_tables] + notes)

    def as_csv(self) -> str:
        return "\n".join(
            [*(table.as_csv() for table in self.safe_tables), _csv([[note] for note in self.notes])]
        )


class Summary(_Escaped, summary.Summary):
    def __init__(self, tables: list[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = self.safe_tables = tables
        self.notes = list(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        self.notes += etext

    def as_text(self) -> str:
        """All tables at one width, with the columns of like tables in line."""
        rows = [row for table in self.tables if table.has_header for row in table.lines]
        widths = [
            max(len(row[i]) + 2 * (i > 0) for row in rows if i < len(row))
            for i in range(max(map(len, rows)))
        ]
        facts = [row for table in self.tables if not table.has_header for row in table.lines]
        halves = [
            max((len(row[i]) + len(row[i + 1]) + 2 for row in facts), default=0) for i in (0, 2)
        ]
        width = max(WIDTH, sum(widths), sum(halves) + 3)
        left = halves[0] + (width - 3 - sum(halves)) // 2
        spare = (width - sum(widths)) // len(widths)
        lines = []
        for table in self.tables:
            lines += (
                [table.title.center(width).rstrip(), "=" * width] if table is self.tables[0] else []
            )
            for index, row in enumerate(table.lines):
                if not table.has_header:
                    line = (
                        f"{row[0]}{row[1]:>{left - len(row[0])}}   "
                        f"{row[2]}{row[3]:>{width - 3 - left - len(row[2])}}"
                    )
                else:
                    cells = "".join(
                        cell.rjust(size + spare)
                        for cell, size in zip(row[1:], widths[1:], strict=False)
                    )
                    line = row[0].ljust(width - len(cells)) + cells
                lines += [line.rstrip(), *["-" * width] * (table.has_header and not index)]
            lines.append("=" * width)
        return "\n".join(lines + [textwrap.fill(note, width) for note in self.notes])


class Summary2(_Escaped, summary2.Summary):
    """The DataFrame-based summary."""

    @property
    def safe_tables(self) -> list[Table]:  # type: ignore[override]
        return [
            frame_table(frame)
            if setting["header"]
            else Table(frame.astype(str).to_numpy().tolist(), title=self.title or "")
            for frame, setting in zip(self.tables, self.settings, strict=True)
        ]

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return self.extra_txt


def frame_summary(frame: pd.DataFrame, title: str, notes: Sequence[str] = ()) -> Summary:
    return Summary([frame_table(frame, title)], notes)
