"""The layout that the UK's Government Analysis Function asks of published spreadsheets.

Each question has a sheet with one named table. Nothing is merged, frozen or empty.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

from surveyfill.report.banners.marks import Mark
from surveyfill.report.banners.questions import BannerTable, Figure, Span, TabulatedQuestion
from surveyfill.report.display import clipped
from surveyfill.workbook.sheets import (
    BOLDER,
    HEADER,
    QUIET,
    TITLE,
    WASH,
    Book,
    Entry,
    Placed,
    Sheet,
    Style,
    figure_pattern,
    lines_of,
    longest_number,
    require_room,
    width_of,
    with_decimals,
)

FONT_SIZE = 12
# In digits: the labels' column, the limits of a column of figures, and what a screen and a page hold.
_STUB, _NARROWEST, _WIDEST, _SCREEN, _PAGE = 46, 12, 22, 140, 270
# A table's header has two labels and a letter, in at most 255 characters.
_LONGEST_LABEL = 120
_NOT_TESTED = "not tested"
_ANSWER = Style(top=1, text_wrap=True)
_BENEATH = Style(font_color=QUIET, text_wrap=True)
_BASE = Style(top=1, bg_color=WASH)


@dataclass(frozen=True)
class _Row:
    label: str
    style: Style
    cells: Sequence[Entry]


def write_table(book: Book, table: BannerTable) -> Iterator[Placed]:
    headers = ["Answer", *(header for span in table.spans for header in _headers(span))]
    styles = [HEADER, *[replace(HEADER, align="right", left=1)] * (len(headers) - 1)]
    least = [_width(header) for header in headers[1:]]
    labels = dict.fromkeys([*(span.label for span in table.spans[1:]), *(h.label for h in table.headings)])
    shortened = [f"In the headings, “{_short(x)}” stands for “{x}”." for x in labels if _short(x) != x]
    for question in table.questions:
        above, rows = [*_above(table, question), *shortened], list(_rows(table, question))
        require_room(table.title, len(above) + len(rows) + 2, len(headers))
        sheet, top = book.sheet(f"Table {question.number}"), len(above) + 1
        digits = longest_number(question) + 1
        sheet.set_widths([_STUB, *(max(width, digits) for width in least)])
        _put_text(sheet, 0, question.title, TITLE)
        for at, text in enumerate(above, start=1):
            _put_text(sheet, at, text, Style(spare=12 if at == len(above) else 3))
        sheet.table(f"table_{question.number}", top, len(rows), headers, styles)
        for at, row in enumerate(rows, start=top + 1):
            sheet.put(at, 0, row.label, row.style)
            sheet.put_row(at, 1, row.cells, _to_the_right(row.style))
        sheet.worksheet.repeat_rows(top)
        sheet.print_across(_PAGE)
        yield Placed(question, sheet.name, 0)


@cache
def _to_the_right(style: Style) -> Style:
    return replace(style, align="right")


def _put_text(sheet: Sheet, row: int, text: str, style: Style) -> None:
    """It runs on past the labels' column if it then ends on the screen, and above the table."""
    width = width_of(text) * (style.font_size * BOLDER / FONT_SIZE if style.bold else 1)
    sheet.put(row, 0, text, replace(style, text_wrap=width > min(sum(sheet.widths), _SCREEN)))


def _width(header: str) -> float:
    fitting = (width for width in range(_NARROWEST, _WIDEST) if lines_of(header, (width - 1) / BOLDER) <= 4)
    return next(fitting, _WIDEST)


def _headers(span: Span) -> list[str]:
    """The letters keep them apart, whatever the labels are."""
    if not span.label:
        return [heading.label for heading in span.headings]
    start = _short(span.label) + ":" * (span.label[-1] not in "?:")
    return [f"{start} {_short(each.label)} ({each.letter})" for each in span.headings]


def _short(label: str) -> str:
    """Excel counts some characters, such as emoji, as two."""
    return clipped(label, _LONGEST_LABEL if max(label) <= "\uffff" else _LONGEST_LABEL // 2)


def _above(table: BannerTable, question: TabulatedQuestion) -> Iterator[str]:
    yield f"This sheet has one table. {question.unit} are shown. The Notes sheet says how to read them."
    yield f"Base: {question.base}"
    yield from question.nets
    yield from table.test
    yield from (mark.legend for mark in question.marks)


def _rows(table: BannerTable, question: TabulatedQuestion) -> Iterator[_Row]:
    has_rivals = [len(span.headings) > 1 for span in table.spans for _ in span.headings]
    for line in question.lines:
        cells = [(each.value, figure_pattern(each.value, line.decimals, 1)) for each in line.figures]
        yield _Row(line.label, replace(_ANSWER, bold=line.is_net), cells)
        if table.test:
            letters = map(_letters, line.figures, has_rivals)
            yield _Row(f"{line.label}: higher than", _BENEATH, [(each, "") for each in letters])
        if any(figure.cautions for figure in line.figures):
            notes = [(" ".join(figure.cautions) or "none", "") for figure in line.figures]
            yield _Row(f"{line.label}: notes", _BENEATH, notes)
    yield _Row("Unweighted base", _BASE, [(n, with_decimals(0)) for n in question.unweighted])
    pattern = with_decimals(question.weighted_decimals)
    yield _Row("Weighted base", _BASE, [(total, pattern) for total in question.weighted])


def _letters(figure: Figure, has_rivals: bool) -> str:
    if not has_rivals or isinstance(figure.value, Mark) or Mark.UNTESTED in figure.cautions:
        return _NOT_TESTED
    return figure.letters or "none"
