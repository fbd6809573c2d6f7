"""A table of results, and its four formats."""

import csv
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import accumulate
from typing import Literal

from statsmodels.iolib.table import SimpleTable

from mominq._checks import check_choice
from mominq.results._cells import latex, one_line, spreadsheet

Environment = Literal["table", "longtable", "tabular"]
Row = Sequence[str]

_TEXT_WIDTH = 78
_GAP = 2
# About how many characters fit across an article's text block at each size.
_FONT_SIZES = ((66, ""), (73, r"\small"), (80, r"\footnotesize"), (90, r"\scriptsize"), (10**9, r"\tiny"))


@dataclass(frozen=True, repr=False)
class Summary:
    """
    A table of results. Print it, show it in a notebook, or export it with the ``as_*`` methods.

    Attributes
    ----------
    title : str
    facts : list of (str, str)
        Labelled lines above the table.
    notes : list of str
    """

    title: str
    facts: Sequence[tuple[str, str]]
    # The layout, which is not public: headings with the number of columns that each spans, the rows of column
    # names, blocks of rows between rules, and "l", "c" or "r" for each column.
    groups: Sequence[tuple[str, int]]
    header: Sequence[Row]
    sections: Sequence[Sequence[Row]]
    align: str
    notes: Sequence[str]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def tables(self) -> list[SimpleTable]:
        """statsmodels' own tables: any labelled lines, and then the numbers under one row of names."""
        groups = [text for text, span in self.groups for _ in range(span)] or [""] * len(self.align)
        names = [" ".join(filter(None, column)) for column in zip(groups, *self.header, strict=True)]
        body = self._body()
        numbers = SimpleTable([list(row[1:]) for row in body], names[1:], [row[0] for row in body])
        if not self.facts:
            return [numbers]
        labels, texts = [f"{label}:" for label, _ in self.facts], [[text] for _, text in self.facts]
        return [SimpleTable(texts, None, labels, self.title, data_aligns="l"), numbers]

    def as_text(self) -> str:
        """Return the table as plain text."""
        widths = self._widths()
        spare = max(0, _TEXT_WIDTH - sum(widths) - _GAP * (len(widths) - 1)) if self.facts else 0
        widths = [width + (spare + i) // len(widths) for i, width in enumerate(widths)]
        total = sum(widths) + _GAP * (len(widths) - 1)

        def line(row: Row) -> str:
            sides = self.align.translate(str.maketrans("lcr", "<^>"))
            cells = zip(row, sides, widths, strict=True)
            return (" " * _GAP).join(f"{one_line(cell):{side}{width}}" for cell, side, width in cells)

        lines = [part.center(total) for part in _wrapped(self.title, total)] + ["=" * total]
        if self.facts:
            indent = max(len(label) for label, _ in self.facts) + 3
            for label, text in self.facts:
                lines += _wrapped(text, total, f"{label}:".ljust(indent), " " * indent)
            lines.append("=" * total)
        if self.groups:
            spans = [(text, sum(widths[a:b]) + _GAP * (b - a - 1)) for text, a, b in self._spans()]
            lines.append((" " * _GAP).join(text.rjust(width) for text, width in spans))
        lines += map(line, self.header)
        for section in self.sections:
            lines += ["-" * total, *map(line, section)]
        lines.append("=" * total)
        for note in self.notes:
            lines += _wrapped(note, max(total, _TEXT_WIDTH), "", "  ")
        return "\n".join(text.rstrip() for text in lines)

    def as_csv(self) -> str:
        """Return the table as CSV. Text that a spreadsheet would take for a formula follows an apostrophe."""
        groups = [text for text, span in self.groups for _ in range(span)]
        rows: list[Row] = [[self.title], *self.facts, groups, *self.header, *self._body()]
        rows += [[note] for note in self.notes]
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows(
            [*map(spreadsheet, row), *[""] * (len(self.align) - len(row))] for row in rows if any(row)
        )
        return file.getvalue()

    def as_html(self) -> str:
        """Return the table as HTML."""
        n_columns, sides = len(self.align), {"l": "left", "c": "center", "r": "right"}

        def cell(tag: str, text: str, side: str, span: int = 1) -> str:
            spanned = f' colspan="{span}"' if span > 1 else ""
            # Notebooks would typeset whatever lies between two dollar signs in one element.
            plain = escape(one_line(text)).replace("$", "<span>$</span>")
            return f'<{tag}{spanned} style="text-align: {sides[side]}">{plain}</{tag}>'

        def cells(tag: str, row: Row) -> str:
            return "".join(cell(tag if i else "th", text, self.align[i]) for i, text in enumerate(row))

        def block(tag: str, rows: list[str]) -> list[str]:
            ruled = f'<{tag} style="border-top: 1px solid">'
            return [ruled, *(f"<tr>{row}</tr>" for row in rows), f"</{tag}>"] if rows else []

        facts = [cell("th", label, "l") + cell("td", text, "l", n_columns - 1) for label, text in self.facts]
        groups = ["".join(cell("th", text, "c", span) for text, span in self.groups)] if self.groups else []
        lines = ['<table class="simpletable" style="border-collapse: collapse">']
        lines += [cell("caption", self.title, "c")] if self.title else []
        lines += block("tbody", facts) + block("tbody", groups + [cells("th", row) for row in self.header])
        for section in self.sections:
            lines += block("tbody", [cells("td", row) for row in section])
        lines += block("tfoot", [cell("td", note, "l", n_columns) for note in self.notes])
        return "\n".join([*lines, "</table>"])

    def as_latex(self, label: str | None = None, *, environment: Environment = "table") -> str:
        r"""
        Return the table as LaTeX. The document needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        label : str, optional
            The key for ``\ref``.
        environment : {"table", "longtable", "tabular"}
            "table" is a float with the title as its caption. "longtable" breaks across pages, and needs
            the package of that name. "tabular" has no float and no caption, to go inside your own.

        Returns
        -------
        str
        """
        check_choice("environment", environment, Environment)
        needed = sum(self._widths()) + _GAP * (len(self.align) - 1)
        size = next(command for fits, command in _FONT_SIZES if needed <= fits)
        caption = rf"\caption{{{latex(self.title)}}}" + (rf"\label{{{label}}}" if label else "")
        columns = rf"{{@{{\extracolsep{{\fill}}}}{self.align}@{{}}}}"
        facts, header, body, notes = self._latex_parts()
        if environment == "longtable":
            lines = [r"\begingroup\setlength\LTleft{0pt}\setlength\LTright{0pt}" + size]
            lines += [r"\begin{longtable}" + columns, caption + r" \\", r"\toprule", *facts, *header]
            lines += [r"\endfirsthead", r"\toprule", *header, r"\endhead", *body, *notes]
            return "\n".join([*lines, r"\end{longtable}", r"\endgroup", ""])
        lines = [r"\begingroup" + size, r"\noindent\begin{tabular*}{\linewidth}" + columns, r"\toprule"]
        lines += [*facts, *header, *body, *notes, r"\end{tabular*}", r"\endgroup"]
        if environment == "table":
            lines = [r"\begin{table}[htbp]", caption, r"\smallskip", *lines, r"\end{table}"]
        return "\n".join([*lines, ""])

    def _latex_parts(self) -> tuple[list[str], list[str], list[str], list[str]]:
        def line(row: Row) -> str:
            return " & ".join(map(latex, row)) + r" \\"

        def across(text: str) -> str:
            # With no width of its own, a long line cannot push the last column away from the others.
            return rf"\multicolumn{{{len(self.align)}}}{{@{{}}l}}{{\rlap{{{text}}}}} \\"

        def paragraph(width: str, text: str) -> str:
            return rf"\parbox[t]{{{width}\linewidth}}{{\raggedright\strut {text}\strut}}"

        facts = [across(paragraph("0.23", latex(k)) + paragraph("0.77", latex(v))) for k, v in self.facts]
        header = [*map(line, self.header), r"\midrule"]
        if self.groups:
            groups = [rf"\multicolumn{{{span}}}{{c}}{{{latex(text)}}}" for text, span in self.groups]
            rules = [rf"\cmidrule{{{a + 1}-{b}}}" for text, a, b in self._spans() if text]
            header = [" & ".join(groups) + r" \\", " ".join(rules), *header]
        body = [text for section in self.sections for text in (r"\midrule", *map(line, section))][1:]
        notes = [across(r"\footnotesize" + paragraph("", latex(note))) for note in self.notes]
        return facts + [r"\midrule"] * bool(facts), header, [*body, r"\bottomrule"], notes

    def _body(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    def _spans(self) -> list[tuple[str, int, int]]:
        """Return each group's heading, its first column and the one after its last."""
        ends = accumulate(span for _, span in self.groups)
        return [(text, end - span, end) for (text, span), end in zip(self.groups, ends, strict=True)]

    def _widths(self) -> list[int]:
        widths = [max(map(len, column)) for column in zip(*self.header, *self._body(), strict=True)]
        for text, start, end in self._spans():
            widths[start] += max(0, len(text) - sum(widths[start:end]) - _GAP * (end - start - 1))
        return widths


def _wrapped(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(
        one_line(text),
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
