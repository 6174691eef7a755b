"""What both layouts write with: cells that keep their type, styles, and Excel's limits."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

from surveyfill.errors import SpecError
from surveyfill.report.banners.marks import Mark
from surveyfill.report.banners.questions import TabulatedQuestion

MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384
QUIET, BLUE, WASH, RULE = "#55616E", "#1F4E79", "#E9EFF5", "#B8C2CC"
BOLDER = 1.08  # how much wider bold letters are
_TALLEST = 409  # points
# A sheet's name has at most 31 characters, which leaves room for a number.
_LONGEST_NAME = 24
# Excel reads this as the code of a character.
_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")


# What a cell holds, and the format that rounds it if it is a number.
Entry = tuple[str | float, str]


@dataclass(frozen=True)
class Style:
    """All but the last two fields are XlsxWriter's. An empty one is left to the workbook's default."""

    font_size: int = 0
    font_color: str = ""
    bold: bool = False
    italic: bool = False
    underline: bool = False
    bg_color: str = ""
    align: str = ""
    valign: str = "top"
    text_wrap: bool = False
    top: int = 0
    bottom: int = 0
    left: int = 0
    spare: int = 3  # points of the row's height, beyond its lines
    most_lines: int = 0


TITLE = Style(font_size=15, bold=True, font_color=BLUE, spare=6)
HEADER = Style(bold=True, font_color="#FFFFFF", bg_color=BLUE, valign="bottom", text_wrap=True, spare=5)


@dataclass(frozen=True)
class Placed:
    """Where a question starts."""

    question: TabulatedQuestion
    sheet: str
    row: int


@dataclass
class Book:
    workbook: Any
    title: str
    font_size: int
    _formats: dict[tuple[Style, str], Any] = field(default_factory=dict)
    # Excel keeps this name for itself.
    _names: set[str] = field(default_factory=lambda: {"HISTORY"})

    def sheet(self, wanted: str) -> "Sheet":
        """Named as nearly as Excel and its links allow, and unlike every other in any case."""
        letters = (c if unicodedata.category(c)[0] in "LMN" and c <= "\uffff" else " " for c in wanted)
        name = stem = " ".join("".join(letters).split())[:_LONGEST_NAME].rstrip() or "Table"
        number = 1
        while name.casefold().upper() in self._names:
            name = f"{stem} ({(number := number + 1)})"
        self._names.add(name.casefold().upper())
        worksheet = self.workbook.add_worksheet(name)
        worksheet.hide_gridlines(2)
        worksheet.set_landscape()
        worksheet.set_paper(9)
        worksheet.set_margins(0.5, 0.5, 0.6, 0.7)
        worksheet.fit_to_pages(1, 0)
        worksheet.set_footer("&L&A&RPage &P of &N")
        # A label such as 18 is text on purpose.
        worksheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        return Sheet(self, worksheet, name)

    def format(self, style: Style, pattern: str = "") -> Any:
        if (found := self._formats.get((style, pattern))) is None:
            keys = {key: value for key, value in (vars(style) | {"num_format": pattern}).items() if value}
            keys = {key: value for key, value in keys.items() if key not in ("spare", "most_lines")}
            # With a scheme, Excel would show the theme's font in place of the one that is named.
            keys["font_scheme"] = ""
            keys |= {f"{side}_color": RULE for side in ("top", "bottom", "left") if side in keys}
            found = self._formats[style, pattern] = self.workbook.add_format(keys)
        return found


@dataclass(frozen=True)
class Sheet:
    """It sets the height of each row that needs more than a line, since not every program would fit it.

    It never uses XlsxWriter's `write`, which takes some texts for formulas or links.
    """

    book: Book
    worksheet: Any
    name: str
    widths: list[float] = field(default_factory=list)  # in digits of the default font
    _heights: dict[int, float] = field(default_factory=dict)

    def set_widths(self, widths: Iterable[float]) -> None:
        self.widths[:] = widths
        for at, width in enumerate(self.widths):
            self.worksheet.set_column(at, at, width)

    def put(self, row: int, column: int, value: str | float, style: Style, span: int = 1) -> None:
        """`span` is the number of columns that are merged for it."""
        if span > 1:
            self.worksheet.merge_range(row, column, row, column + span - 1, "", self.book.format(style))
        self.put_row(row, column, [(value, "")], style, span)

    def put_row(self, row: int, first: int, cells: Iterable[Entry], style: Style, span: int = 1) -> None:
        worksheet, plain, lines = self.worksheet, self.book.format(style), 1
        size = style.font_size or self.book.font_size
        scale = self.book.font_size / size / (BOLDER if style.bold else 1)
        for at, (value, pattern) in enumerate(cells, start=first):
            if not isinstance(value, str):
                worksheet.write_number(row, at, value, self.book.format(style, pattern))
            elif not value:
                worksheet.write_blank(row, at, None, plain)
            else:
                worksheet.write_string(row, at, str(value), plain)
                if style.text_wrap:
                    lines = max(lines, lines_of(value, scale * sum(self.widths[at : at + span])))
        height = min(1.25 * size * min(lines, style.most_lines or lines) + style.spare, _TALLEST)
        if height > self._heights.get(row, 0):
            worksheet.set_row(row, height)
            self._heights[row] = height

    def print_across(self, page: int) -> None:
        """On as few pages of this many digits as hold its columns, each with the first column."""
        if (pages := math.ceil(sum(self.widths[1:]) / (page - self.widths[0]))) > 1:
            self.worksheet.fit_to_pages(pages, 0)
            self.worksheet.repeat_columns(0)

    def link(self, row: int, column: int, text: str, sheet: str, to_row: int, style: Style) -> None:
        self.worksheet.write_url(row, column, f"internal:'{sheet}'!A{to_row + 1}", None, text)
        self.put(row, column, text, replace(style, underline=True, font_color=BLUE))

    def table(
        self, name: str, row: int, height: int, headers: Sequence[str], styles: Sequence[Style]
    ) -> None:
        """Make a named table of `height` rows under these headers, which must differ in more than case."""
        # XlsxWriter escapes a cell's text, but not the column's name, which Excel requires to match it.
        columns = [{"header": _ESCAPE.sub("_x005F_", header)} for header in headers]
        options = {"name": name, "columns": columns, "autofilter": False, "style": None, "first_column": True}
        self.worksheet.add_table(row, 0, row + height, len(headers) - 1, options | {"banded_rows": False})
        for at, (header, style) in enumerate(zip(headers, styles, strict=True)):
            self.put(row, at, header, style)


def width_of(text: str) -> float:
    """About how many digits of Arial are as wide, erring towards more."""
    return sum(map(_letter_width, text))


@cache
def _letter_width(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF":
        return 2
    if letter in " .,:;'!()[]/ijlftrI":
        return 0.56
    return 1.6 if letter in "mwMW%@…" else 1.3 if letter.isupper() else 1.02


@lru_cache(4096)
def lines_of(text: str, width: float) -> int:
    lines, used = 1, 0.0
    for word in map(width_of, text.split(" ")):
        if used and used + word > width:
            lines, used = lines + 1, 0
        more, used = divmod(used + word, width)
        lines, used = lines + int(more), used + _letter_width(" ")
    return lines


def longest_number(question: TabulatedQuestion) -> int:
    """Its characters. Excel shows a number that is wider than its column as ####."""
    totals = [n for n in (*question.unweighted, *question.weighted) if not isinstance(n, str)]
    means = (line.shown(f) for line in question.lines if line.decimals is not None for f in line.figures)
    return max(map(len, [f"{max(totals, key=abs):,.{question.weighted_decimals}f}", *means]))


def with_decimals(decimals: int) -> str:
    return "#,##0" + "." * bool(decimals) + "0" * decimals


def figure_pattern(value: float | Mark, of_mean: int | None, of_share: int) -> str:
    """The number format for these decimals. A share is not rounded to none or all unless it is so."""
    if isinstance(value, Mark):
        return ""
    if of_mean is not None:
        return with_decimals(of_mean)
    step = 10.0**-of_share
    if 1e-12 < value < step / 200:
        return f'"<{step:g}%"'
    if 1 - step / 200 <= value < 1 - 1e-12:
        return f'">{100 - step:g}%"'
    return with_decimals(of_share).removeprefix("#,##") + "%"


def require_room(title: str, rows: int, columns: int) -> None:
    """XlsxWriter would drop the cells beyond a sheet's edge without a word."""
    for size, most, kind in ((columns, MOST_COLUMNS, "columns"), (rows, MOST_ROWS, "rows")):
        if size > most:
            cause = f"the table “{title}” needs {size:,} {kind}, and an Excel sheet has {most:,}"
            remedy = "Split the table, or group its variables' levels. Or set `outputs.workbook: false`."
            raise SpecError.at("tables", cause, remedy)
