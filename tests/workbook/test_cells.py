"""Marks, users' texts and Excel's limits, on cells that are made up."""

import re

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sheets import place, read_sheets, unescaped

from surveyfill.errors import SpecError
from surveyfill.estimation.publication.banner_tables import letter
from surveyfill.report.banners.conditions import ConditionWording
from surveyfill.report.banners.marks import Mark, cautions, why_absent
from surveyfill.report.banners.questions import banner_tables
from surveyfill.report.display import on_one_line
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tables.flags import EstimateFlag
from surveyfill.variables.labelling import Labels
from surveyfill.workbook.sheets import figure_pattern
from surveyfill.workbook.writing import write_workbook

LAYOUTS = ("accessible", "banner")
CELL = {"level": "1", "statistic": "proportion", "estimate": 0.5, "se": 0.01, "n": 50, "weighted_n": 500.0}
TEXTS = dict.fromkeys(["banner", "column", "letter", "higher_than", "flag"], pl.String)


def written(path, layout, columns, labels=None, names=("t",), rows=("q",), **outputs):
    """`columns` has what is special to each cell of a line, after everyone's."""
    line = [dict.fromkeys(TEXTS)]
    line += [
        line[0] | {"banner": "b", "column": str(at), "letter": letter(at)} | own
        for at, own in enumerate(columns)
    ]
    cells = [CELL | {"table": name, "variable": row} | own for name in names for row in rows for own in line]
    tables = [{"name": name, "rows": list(rows), "banner": ["b"]} for name in names]
    spec = Spec.model_validate({"tables": tables, "outputs": {"workbook": layout} | outputs})
    banners = banner_tables(spec, pl.DataFrame(cells, schema_overrides=TEXTS), labels or Labels(), 50)
    write_workbook(spec, banners, [["The methods."]], path)
    return read_sheets(path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_marks_say_why_a_figure_is_withheld_or_needs_care(tmp_path, layout):
    columns = [
        {"estimate": 0.9, "higher_than": "B C F", "flag": "review"},
        {"estimate": 0.123, "flag": "unreliable;suppressed"},
        {"estimate": 0.456, "n": 2, "higher_than": "F"},
        {"estimate": None, "n": 0, "flag": "empty"},
        {"estimate": None, "flag": "undefined"},
        {"flag": "complement_unreliable;biased"},
        {"flag": "one_psu"},
        {"flag": "df_raised;unreliable"},
    ]
    *_, notes, sheet = written(tmp_path / "t.xlsx", layout, columns).values()
    assert sheet.row("1") == [0.5, 0.9, "[u]", "[few]", "[z]", "[x]", 0.5, 0.5, 0.5]
    if layout == "banner":
        beneath = [None, "F [review]", *[None] * 4, "[rest] [bias]", "[no se]", "[caution]"]
        assert sheet.rows[sheet.at("1") + 1][1:] == beneath
    else:
        assert sheet.row("1: higher than")[1:] == ["F", *["not tested"] * 4, "none", "not tested", "none"]
        assert sheet.row("1: notes")[1:] == [
            "[review]",
            *["none"] * 4,
            "[rest] [bias]",
            "[no se]",
            "[caution]",
        ]
    assert all(mark.legend in sheet.text and mark.legend in notes.text for mark in Mark)


@pytest.mark.parametrize("flag", EstimateFlag)
def test_every_flag_has_a_mark(flag):
    assert cautions(flag) or why_absent(flag) != Mark.UNAVAILABLE


def test_a_share_is_not_rounded_to_none_or_all():
    patterns = [figure_pattern(share, None, 0) for share in (0, 0.004, 0.005, 0.994, 0.995, 1)]
    assert patterns == ["0%", '"<1%"', "0%", "0%", '">99%"', "0%"]
    assert [figure_pattern(share, None, 1) for share in (0.0004, 0.9996)] == ['"<0.1%"', '">99.9%"']
    assert figure_pattern(0.004, 2, 0) == "#,##0.00"


AWKWARD = [
    "=1+1",
    "{=A1}",
    "+44",
    "-5",
    "@x",
    "007",
    "http://example.org",
    "internal:A1",
    "<r>&</r>",
    "a\0\x1b\nb",
]
AWKWARD += [
    "_x0041_",
    "Total",
    "total",
    "History",
    "cover",
    "'a'[b]:*?/\\#",
    " ",
    "\uffff",
    "😀" * 300,
    "x" * 40_000,
]
texts = st.sampled_from(AWKWARD) | st.text(min_size=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    texts,
    texts,
    st.lists(texts, min_size=2, max_size=4),
    st.lists(texts, min_size=1, max_size=3, unique=True),
)
@example("=1+1", "_x0041_", AWKWARD, [*AWKWARD, "x" * 50])
@example("x" * 40_000, "😀" * 300, ["Same", "Same", "SAME"], ["a", "A"])
def test_users_texts_stay_text(tmp_path_factory, layout, answer, group, headings, names):
    values = {"q": {"1": answer}, "b": {str(at): text for at, text in enumerate(headings)}}
    path, labels = tmp_path_factory.getbasetemp() / "texts.xlsx", Labels({"q": answer, "b": group}, values)
    sheets = written(path, layout, [{}] * len(headings), labels, names, title=answer)
    assert len({name.casefold() for name in [*sheets, "history"]}) == 4 + len(names)
    for name, sheet in sheets.items():
        assert re.fullmatch(r"[^\[\]:*?/\\']{1,31}", name) and not sheet.all("f")
        assert all(link.get("location").split("'")[1] in sheets for link in sheet.all("hyperlink"))
        assert len(sheet.tables) == (
            name != "Cover" if layout == "accessible" else name in ("Contents", "Notes")
        )
        for table in sheet.tables:
            headers = [unescaped(each.get("name")) for each in table.find("{*}tableColumns")]
            assert headers == sheet.rows[place(table.get("ref").split(":")[0])[0]]
            assert len({each.casefold() for each in headers}) == len(headers)
            assert max(len(each.encode("utf-16-le")) for each in headers) <= 2 * 255
    assert sheet.row((on_one_line(answer) or "1")[:32_767]) == [0.5] * (1 + len(headings))
    assert all(on_one_line(text)[:100] in sheet.text for text in [group, *headings])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_too_many_columns_are_refused(tmp_path, layout):
    with pytest.raises(SpecError, match="needs 16,385 columns, and an Excel sheet has 16,384"):
        written(tmp_path / "t.xlsx", layout, [{}] * 16_383)
    assert not list(tmp_path.iterdir())


def test_questions_go_on_to_another_sheet_before_the_page_breaks_run_out(tmp_path):
    sheets = written(tmp_path / "t.xlsx", "banner", [], rows=[f"q{at}" for at in range(1002)])
    assert [len(sheets[name].all("brk")) for name in ("T", "T (2)")] == [999, 1]
    assert sheets["Contents"].all("hyperlink")[1000].get("location") == "'T (2)'!A5"


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("age >= 18 AND q <> 9", "age is at least 18 and the answer is not 9"),
        ("NOT (age < 18 OR sex = 1)", "age is at least 18 and “Sex” is not “Male”"),
        ("sex NOT IN (1, 2) OR age IS NOT NULL", "“Sex” is neither “Male” nor “Female” or age is known"),
        (
            "NOT voted AND (a = 'x' OR sex <= 1)",
            "voted is false and (a is “x” or “Sex” is at most 1 (“Male”))",
        ),
        ("age NOT BETWEEN 1 AND 5", "age is under 1 or age is over 5"),
        ("sex = 1 AND age + 1 > b", "sex = 1 AND age + 1 > b"),
        ("sex NOT IN (1, NULL)", "sex NOT IN (1, NULL)"),
    ],
)
def test_a_condition_is_put_into_words_or_left_as_it_is(sql, words):
    labels = Labels({"sex": "Sex"}, {"sex": {"1": "Male", "2": "Female"}})
    assert ConditionWording(labels, "q").of(sql) == words
