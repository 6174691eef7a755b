"""The sheets before the tables: the cover, the contents and the notes."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

from surveyfill.errors import counted
from surveyfill.report.banners.marks import Mark
from surveyfill.report.banners.questions import BannerTable
from surveyfill.report.banners.rules import LETTERS, describe_suppression
from surveyfill.report.display import on_one_line
from surveyfill.schemas.spec import Spec
from surveyfill.workbook.sheets import HEADER, TITLE, Placed, Sheet, Style

# Excel allows a sheet no more.
_MOST_LINKS = 65_530
# A row cannot be tall enough to show a much longer text.
_LONGEST_PARAGRAPH = 1200
# In digits times the font's size: what an upright page holds, even where a wider font stands in for Arial.
# LibreOffice cuts off a lone column that is wider than the page, and does not shrink it.
_COVER_WIDTH = 800
_PARAGRAPH = Style(text_wrap=True, spare=8)
_CELL = Style(text_wrap=True, bottom=1, spare=5)


def write_cover(sheet: Sheet, questions: int, methods: Sequence[Sequence[str]]) -> None:
    sheet.worksheet.set_portrait()
    sheet.set_widths([_COVER_WIDTH / sheet.book.font_size])
    sheet.put(0, 0, sheet.book.title, replace(TITLE, font_size=20, text_wrap=True, spare=12))
    sheet.put(1, 0, f"This workbook holds {counted(questions, 'table')} of survey estimates.", _PARAGRAPH)
    sheet.link(2, 0, "Contents: a list of the tables, with a link to each", "Contents", 0, _PARAGRAPH)
    sheet.link(3, 0, "Notes: how to read the tables", "Notes", 0, replace(_PARAGRAPH, spare=20))
    sheet.put(4, 0, "Methods", TITLE)
    for row, text in enumerate((text for sentences in methods for text in _joined(sentences)), start=5):
        sheet.put(row, 0, text, _PARAGRAPH)


def _joined(sentences: Sequence[str]) -> list[str]:
    texts = [""]
    parts = (textwrap.wrap(on_one_line(sentence), _LONGEST_PARAGRAPH) for sentence in sentences)
    for sentence in chain.from_iterable(parts):
        if texts[-1] and len(texts[-1]) + len(sentence) > _LONGEST_PARAGRAPH:
            texts.append("")
        texts[-1] = f"{texts[-1]} {sentence}".lstrip()
    return texts


def write_contents(sheet: Sheet, placed: Sequence[tuple[BannerTable, Placed]]) -> None:
    _start(sheet, "Contents", {"Table": 12, "Topic": 20, "Question": 70, "Base": 50}, len(placed))
    for at, (table, place) in enumerate(placed):
        question, row = place.question, at + 3
        for column, text in enumerate(
            [f"Table {question.number}", table.title, question.wording, question.base]
        ):
            if column == 0 and at < _MOST_LINKS:
                sheet.link(row, 0, text, place.sheet, place.row, _CELL)
            else:
                sheet.put(row, column, text, _CELL)


def write_notes(sheet: Sheet, spec: Spec, tables: Sequence[BannerTable]) -> None:
    notes = list(_notes(spec, tables))
    _start(sheet, "Notes", {"Note": 10, "Subject": 22, "Text": 100}, len(notes))
    for number, note in enumerate(notes, start=1):
        for column, text in enumerate([f"Note {number}", *note]):
            sheet.put(number + 2, column, text, _CELL)


def _start(sheet: Sheet, title: str, widths: dict[str, int], height: int) -> None:
    sheet.set_widths(widths.values())
    sheet.put(0, 0, title, TITLE)
    sheet.put(1, 0, "This sheet has one table.", Style(spare=12))
    sheet.table(title.lower(), 2, height, list(widths), [HEADER] * len(widths))
    sheet.worksheet.repeat_rows(2)


def _notes(spec: Spec, tables: Sequence[BannerTable]) -> Iterator[tuple[str, str]]:
    questions = [question for table in tables for question in table.questions]
    pooled = ", in the average wave unless the column is one wave's" * spec.data.has_waves
    yield (
        "Figures",
        "Percentages and means are weighted, and are of the respondents in the column's base. They are "
        "stored in full and shown rounded, so percentages may not add to 100.",
    )
    yield (
        "Bases",
        "The unweighted base is the number of respondents in the column who have an answer to the "
        f"question{', whether reported or imputed' * bool(spec.impute or spec.data.has_copies)}. "
        f"The weighted base is the sum of their weights{pooled}. Every answer that a table lists counts in "
        "its base. Anyone without an answer is left out of it.",
    )
    if any(len(table.spans) > 1 for table in tables):
        yield (
            "Groups",
            "A group is the set of columns of one characteristic. A respondent for whom that is not known is "
            "in none of its columns, but counts in the total.",
        )
    if any(question.nets for question in questions):
        yield "Nets", "A net adds up some of the answers that are listed above it."
    tests: dict[str, list[BannerTable]] = {}
    for table in (table for table in tables if table.test):
        tests.setdefault(table.test[-1], []).append(table)
    if tests:
        yield (
            "Letters",
            f"Each column but the total has a letter. {LETTERS} A difference is marked once, under the "
            "higher figure. A figure that is not shown has no letters, and is in no other's. Two figures "
            "are not compared if their difference has no sampling error to go by, as with 0% and 100%.",
        )
    for test, own in tests.items():
        yield "Test", test if len(tests) == 1 else f"{', '.join(map(_numbers, own))}: {test}"
    if rule := " ".join(describe_suppression(spec)):
        yield "Suppression", rule
    used = {mark for question in questions for mark in question.marks}
    yield from (("Mark", mark.legend) for mark in Mark if mark in used)


def _numbers(table: BannerTable) -> str:
    first, last = table.questions[0].number, table.questions[-1].number
    return f"Table {first}" if first == last else f"Tables {first} to {last}"
