"""The workbook as one file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from io import BytesIO
from pathlib import Path

import xlsxwriter

from surveyfill.report.banners.questions import BannerTable
from surveyfill.report.display import clipped, on_one_line
from surveyfill.schemas.spec import Spec
from surveyfill.workbook import accessible, banner, front
from surveyfill.workbook.sheets import Book, Placed

# The file holds no time of its own, so that a rerun gives the same bytes.
_CREATED = datetime(1980, 1, 1)


@dataclass(frozen=True)
class _Layout:
    write_table: Callable[[Book, BannerTable], Iterator[Placed]]
    font_size: int


_LAYOUTS: dict[str | bool, _Layout] = {
    "accessible": _Layout(accessible.write_table, accessible.FONT_SIZE),
    "banner": _Layout(banner.write_table, banner.FONT_SIZE),
}


def write_workbook(
    spec: Spec, tables: Sequence[BannerTable], methods: Sequence[Sequence[str]], path: Path
) -> None:
    """`methods` has the sentences of each paragraph."""
    layout, content = _LAYOUTS[spec.outputs.workbook], BytesIO()
    title = on_one_line(spec.outputs.title or spec.name) or "Tables"
    font = {"font_name": "Arial", "font_size": layout.font_size}
    book = Book(
        xlsxwriter.Workbook(content, {"in_memory": True, "default_format_properties": font}),
        title,
        layout.font_size,
    )
    book.workbook.set_properties({"title": clipped(title, 255), "created": _CREATED})
    cover, contents, notes = map(book.sheet, ("Cover", "Contents", "Notes"))
    placed = [(table, place) for table in tables for place in layout.write_table(book, table)]
    front.write_cover(cover, len(placed), methods)
    front.write_contents(contents, placed)
    front.write_notes(notes, spec, tables)
    book.workbook.close()
    path.write_bytes(content.getvalue())
