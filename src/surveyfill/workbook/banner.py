"""The layout that pollsters expect: a table's questions one under another, beneath one frozen banner."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate

from surveyfill.report.banners.questions import AnswerLine, BannerTable, TabulatedQuestion
from surveyfill.report.display import clipped
from surveyfill.workbook.sheets import (
    BLUE,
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
    longest_number,
    require_room,
    width_of,
    with_decimals,
)

FONT_SIZE = 10
# In digits: the labels' column, the limits of a column of figures, and what a screen and a page hold.
_STUB, _NARROWEST, _WIDEST, _SCREEN, _PAGE = 36, 8, 16, 170, 300
# Excel allows a sheet 1,023 page breaks.
_QUESTIONS_A_SHEET = 1000
_FROZEN_ROWS, _LONGEST_TITLE = 4, 80
# Frozen rows that filled the window would hide the figures.
_HEADING = replace(HEADER, most_lines=8)
_WORDING = Style(bold=True, font_size=11, font_color=BLUE, text_wrap=True, valign="bottom", spare=14)
_BASE = Style(italic=True, text_wrap=True, spare=6)
_SIZES = Style(font_color=QUIET, bg_color=WASH)
_BENEATH = Style(font_size=9, font_color=BLUE, text_wrap=True, bottom=1)
_FOOTNOTE = Style(font_size=9, font_color=QUIET, text_wrap=True)


def write_table(book: Book, table: BannerTable) -> Iterator[Placed]:
    for start in range(0, len(table.questions), _QUESTIONS_A_SHEET):
        questions = table.questions[start : start + _QUESTIONS_A_SHEET]
        height = _FROZEN_ROWS + sum(2 * len(each.lines) + 7 for each in questions)
        require_room(table.title, height, 1 + len(table.headings))
        page, starts = _Page(book.sheet(table.title), table), [_FROZEN_ROWS]
        page.write_banner()
        for question in questions:
            yield Placed(question, page.sheet.name, starts[-1])
            starts.append(page.write_question(starts[-1], question))
        page.sheet.worksheet.set_h_pagebreaks(starts[1:-1])


@dataclass(frozen=True)
class _Page:
    sheet: Sheet
    table: BannerTable

    @cached_property
    def text_columns(self) -> int:
        """How many columns a long text is merged across, so that all of it is on the screen."""
        return sum(width <= _SCREEN for width in accumulate(self.sheet.widths))

    def write_banner(self) -> None:
        sheet, headings = self.sheet, self.table.headings
        # No word of a heading is broken, unless it is very long.
        words = (max(map(width_of, heading.label.split())) for heading in headings)
        least = max(_NARROWEST, *(longest_number(each) + 1 for each in self.table.questions))
        sheet.set_widths([_STUB, *(max(min(word + 1, _WIDEST), least) for word in words)])
        sheet.put(0, 0, f"{clipped(sheet.book.title, _LONGEST_TITLE)}: {self.table.title}", TITLE)
        for row in range(1, _FROZEN_ROWS):
            sheet.put(row, 0, "", HEADER)
        first = 1
        for span in self.table.spans:
            style = replace(_HEADING, align="center", left=1, bottom=int(bool(span.label)))
            sheet.put(1, first, span.label, style, len(span.headings))
            first += len(span.headings)
        self._row(2, [(each.label, "") for each in headings], replace(_HEADING, bold=False))
        self._row(3, [(each.letter, "") for each in headings], _HEADING)
        sheet.worksheet.freeze_panes(_FROZEN_ROWS, 1)
        sheet.worksheet.repeat_rows(0, _FROZEN_ROWS - 1)
        sheet.print_across(_PAGE)

    def write_question(self, row: int, question: TabulatedQuestion) -> int:
        """Returns the row after its last."""
        self.sheet.put(row, 0, question.title, _WORDING, self.text_columns)
        self.sheet.put(row + 1, 0, f"Base: {question.base}", _BASE, self.text_columns)
        pattern = with_decimals(question.weighted_decimals)
        self.sheet.put(row + 2, 0, "Unweighted base", _SIZES)
        self._row(row + 2, [(n, with_decimals(0)) for n in question.unweighted], _SIZES)
        self.sheet.put(row + 3, 0, "Weighted base", _SIZES)
        self._row(row + 3, [(total, pattern) for total in question.weighted], _SIZES)
        row += 4
        for line in question.lines:
            row = self._line(row, line)
        notes = [[f"{question.unit}.", *question.nets], self.table.test, [m.legend for m in question.marks]]
        for sentences in filter(None, notes):
            self.sheet.put(row, 0, " ".join(sentences), _FOOTNOTE, self.text_columns)
            row += 1
        return row

    def _line(self, row: int, line: AnswerLine) -> int:
        has_second = bool(self.table.test) or any(each.cautions for each in line.figures)
        style = Style(bold=line.is_net, valign="bottom", text_wrap=True, bottom=int(not has_second))
        self.sheet.put(row, 0, line.label, style)
        self._row(row, [(f.value, figure_pattern(f.value, line.decimals, 0)) for f in line.figures], style)
        if has_second:
            self.sheet.put(row + 1, 0, "", _BENEATH)
            self._row(row + 1, [(each.beneath, "") for each in line.figures], _BENEATH)
        return row + 1 + has_second

    def _row(self, row: int, cells: Sequence[Entry], style: Style) -> None:
        (ruled, plain), at = _centred(style), 0
        for span in self.table.spans:
            self.sheet.put_row(row, at + 1, cells[at : at + 1], ruled)
            self.sheet.put_row(row, at + 2, cells[at + 1 : at + len(span.headings)], plain)
            at += len(span.headings)


@cache
def _centred(style: Style) -> tuple[Style, Style]:
    """For a span's first column, which has a rule to its left, and for the others."""
    return replace(style, align="center", left=1), replace(style, align="center")
