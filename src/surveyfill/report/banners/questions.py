"""From the cells of `tables` to labelled questions, which hold no number that may not be shown."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, groupby

import polars as pl

from surveyfill.errors import with_and
from surveyfill.report.banners.conditions import ConditionWording
from surveyfill.report.banners.marks import Mark, cautions, why_absent
from surveyfill.report.banners.rules import LETTERS, describe_test, table_title
from surveyfill.report.disclosure import withheld
from surveyfill.report.display import number, on_one_line, percent, places
from surveyfill.schemas.sections.publication import Table
from surveyfill.schemas.spec import Spec
from surveyfill.variables.labelling import Labels
from surveyfill.variables.levels import label, match_levels


@dataclass(frozen=True)
class Heading:
    label: str
    letter: str = ""  # everyone's column has none


@dataclass(frozen=True)
class Span:
    """A banner variable and its columns. Everyone's column has a span without a label."""

    label: str
    headings: Sequence[Heading]


@dataclass(frozen=True, slots=True)
class Figure:
    value: float | Mark
    letters: str = ""
    cautions: tuple[Mark, ...] = ()

    @property
    def beneath(self) -> str:
        return " ".join((self.letters, *self.cautions)).lstrip() if self.cautions else self.letters


@dataclass(frozen=True)
class AnswerLine:
    label: str
    figures: Sequence[Figure]
    is_net: bool
    decimals: int | None  # of a mean; None for a share

    def shown(self, figure: Figure) -> str:
        if isinstance(figure.value, Mark):
            return figure.value
        return percent(figure.value) if self.decimals is None else number(figure.value, self.decimals)


@dataclass(frozen=True)
class TabulatedQuestion:
    number: int  # from 1, through all the tables
    wording: str
    base: str
    nets: Sequence[str]  # a sentence on what each holds
    lines: Sequence[AnswerLine]
    unweighted: Sequence[int]
    weighted: Sequence[float | Mark]

    @property
    def title(self) -> str:
        return f"Table {self.number}: {self.wording}"

    @property
    def unit(self) -> str:
        return "Weighted column percentages" if self.lines[0].decimals is None else "Weighted means"

    @cached_property
    def weighted_decimals(self) -> int:
        """Weights may add to 1 as well as to millions."""
        total = self.weighted[0]
        return 0 if isinstance(total, Mark) else places(total) or 0

    @cached_property
    def marks(self) -> list[Mark]:
        figures = [figure for line in self.lines for figure in line.figures]
        used = {value for value in (*(f.value for f in figures), *self.weighted) if isinstance(value, Mark)}
        used.update(mark for figure in figures for mark in figure.cautions)
        return [mark for mark in Mark if mark in used]


@dataclass(frozen=True)
class BannerTable:
    """An entry of `tables`."""

    title: str
    spans: Sequence[Span]
    test: Sequence[str]  # the sentences on its letters; none if it has no columns to compare
    questions: Sequence[TabulatedQuestion]

    @property
    def headings(self) -> list[Heading]:
        return [heading for span in self.spans for heading in span.headings]


def banner_tables(spec: Spec, cells: pl.DataFrame, labels: Labels, respondents: int) -> list[BannerTable]:
    """`cells` is in the order in which the estimate stage stores it."""
    parts = withheld(cells).partition_by("table", as_dict=True)
    wording = _Wording(spec, labels, respondents, count(1))
    return [wording.table(table, parts[table.name,]) for table in spec.tables if (table.name,) in parts]


@dataclass(frozen=True)
class _Wording:
    spec: Spec
    labels: Labels
    respondents: int
    numbers: Iterator[int]

    def table(self, table: Table, cells: pl.DataFrame) -> BannerTable:
        columns = cells.select("banner", "column", "letter").unique(maintain_order=True).rows()
        # Figures are placed by their position, so a line that lacked a column would shift them.
        assert cells["letter"].to_list() == [letter for *_, letter in columns] * (
            cells.height // len(columns)
        )
        spans = [Span("", [Heading("Total")])]
        for name, group in groupby(columns[1:], lambda column: column[0]):
            _, codes, letters = zip(*group, strict=True)
            spans.append(Span(self._variable(name), list(map(Heading, self._values(name, codes), letters))))
        is_tested = any(len(span.headings) > 1 for span in spans)
        test = [LETTERS, f"The test is {describe_test(table, self.spec.confidence)}."] if is_tested else []
        questions = [self._question(table, own, len(columns)) for own in cells.partition_by("variable")]
        return BannerTable(table_title(table), spans, test, questions)

    def _question(self, table: Table, cells: pl.DataFrame, width: int) -> TabulatedQuestion:
        name, kinds = cells["variable"][0], cells["statistic", "level"].gather_every(width).rows()
        codes = [level for kind, level in kinds if kind == "proportion"]
        answers = dict(zip(codes, self._values(name, codes), strict=True))
        lines, nets = [], []
        for at, (kind, level) in enumerate(kinds):
            own = cells.slice(at * width, width)
            if kind == "net":
                members = match_levels(codes, map(label, table.nets[name][level]))
                held = [f"“{answers[code]}”" for code in codes if code in members]
                nets += [on_one_line(f"The net “{level}” holds {with_and(held)}.")] if held else []
            words = "Mean" if kind == "mean" else f"Net: {level}" if kind == "net" else answers[level]
            decimals = _decimals(own) if kind == "mean" else None
            lines.append(AnswerLine(on_one_line(words), _figures(own), kind == "net", decimals))
        unweighted = cells["n"][:width].to_list()
        weighted = [Mark.FEW if total is None else total for total in cells["weighted_n"][:width]]
        base = self._base(table, name, unweighted[0])
        return TabulatedQuestion(
            next(self.numbers), self._variable(name), base, nets, lines, unweighted, weighted
        )

    def _base(self, table: Table, name: str, size: int) -> str:
        column, words = self.spec.columns.get(name), ConditionWording(self.labels, name)
        asked = words.of(column.applies_when) if column and column.applies_when else None
        who = table.base or (table.where and f"Respondents for whom {words.of(table.where)}")
        if who and asked:
            return on_one_line(f"{who.removesuffix('.')}. Asked only if {asked}")
        everyone = "All respondents" + " who have an answer" * (size < self.respondents)
        return on_one_line(who or (f"Respondents for whom {asked}" if asked else everyone))

    def _variable(self, name: str) -> str:
        return on_one_line(self.labels.variables.get(name, "")) or on_one_line(name) or "(blank)"

    def _values(self, name: str, codes: Sequence[str]) -> list[str]:
        """Values with the same label are told apart by their codes."""
        spelled = [on_one_line(code) or "(blank)" for code in codes]
        words = [on_one_line(self.labels.value(name, c)) or s for c, s in zip(codes, spelled, strict=True)]
        uses = Counter(words)
        return [w if uses[w] == 1 else f"{w} ({code})" for w, code in zip(words, spelled, strict=True)]


def _figures(line: pl.DataFrame) -> list[Figure]:
    """A letter would say how high a withheld figure is, so such a figure has none and is in no one's."""
    rows = list(
        zip(*(line[key].to_list() for key in ("estimate", "flag", "letter", "higher_than")), strict=True)
    )
    absent = {letter for value, _, letter, _ in rows if value is None}
    return [
        Figure(why_absent(flags))
        if value is None
        else Figure(
            value, " ".join(x for x in lower.split() if x not in absent) if lower else "", cautions(flags)
        )
        for value, flags, _, lower in rows
    ]


def _decimals(means: pl.DataFrame) -> int:
    """Those at which the least standard error shows two digits; without one, the largest mean shows three."""
    se, size = means.select(pl.col("se").filter(pl.col("se") > 0).min(), pl.col("estimate").abs().max()).row(
        0
    )
    return (places(10 * se) if se else places(size)) or 0
