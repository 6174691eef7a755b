"""The tables' test and the rule of `suppress`, in words that can be published."""

from collections.abc import Iterator

from surveyfill.errors import counted
from surveyfill.report.display import confidence_level, on_one_line
from surveyfill.schemas.sections.publication import Table, Thresholds
from surveyfill.schemas.spec import Spec

LETTERS = "Letters name the columns, of the same group, that a figure is significantly higher than."
_ADJUSTMENTS = {
    "none": "with no adjustment for multiple comparisons",
    "holm": "with Holm's adjustment for the pairs of columns in each row and group",
    "bonferroni": "with Bonferroni's adjustment for the pairs of columns in each row and group",
}


def table_title(table: Table) -> str:
    words = on_one_line(table.name.replace("_", " ")) or "Table"
    return words[0].upper() + words[1:]


def describe_test(table: Table, confidence: float) -> str:
    level = confidence_level(confidence)
    return f"a two-sided t test at the {level} confidence level, {_ADJUSTMENTS[table.adjust]}"


def describe_tests(spec: Spec) -> dict[str, list[str]]:
    """Each test that the spec uses, with the titles of its tables."""
    tables: dict[str, list[str]] = {}
    for table in (table for table in spec.tables if table.banner):
        tables.setdefault(describe_test(table, spec.confidence), []).append(f"“{table_title(table)}”")
    return tables


def describe_suppression(spec: Spec) -> Iterator[str]:
    if spec.suppress == "nchs":
        yield (
            "Proportions were suppressed by the standard of the National Center for Health Statistics "
            "(Parker et al. 2017): if the sample or the effective sample is under 30, or if Korn and "
            "Graubard's 95% interval is at least 30 percentage points wide, or is over 5 points wide and "
            "over 1.3 times the proportion. So were any without a standard error."
        )
        if any(each.statistic == "total" for each in spec.estimates):
            yield (
                "Counts were suppressed (NCHS 2023) if the records counted, or their effective "
                "number, are under 10, or if the 95% interval is over 1.6 times as wide as the count."
            )
        yield "The standard does not cover other statistics, such as the mean of an amount."
    elif limits := spec.thresholds:
        by = ", by the OECD's rule," * (spec.suppress == "oecd")
        yield f"A figure was suppressed{by} if {' or if '.join(_failures(limits))}."
    if spec.suppress:
        yield "Suppression is for reliability, and is no disclosure control."


def _failures(limits: Thresholds) -> Iterator[str]:
    if limits.min_n:
        yield f"it rests on fewer than {counted(limits.min_n, 'respondent')}"
    if limits.min_psus:
        yield f"its respondents are in fewer than {counted(limits.min_psus, 'primary sampling unit')}"
    if limits.max_cv:
        yield f"its standard error is over {100 * limits.max_cv:.10g}% of it"
