"""tables.xlsx of a whole run, in both layouts."""

import re

import fastexcel
import numpy as np
import polars as pl
import pytest
from sheets import place, read_sheets
from support import SURVEY, mean, step, survey

from surveyfill.audit.differences import RunDifference
from surveyfill.audit.stored_run import StoredRun

POLL = {
    "confidence": 0.9,
    "design": {"weight": "w"},
    "columns": {
        "view": {"label": "Do you approve?", "labels": {1: "Strongly", 2: "Somewhat", 3: "No"}},
        "hours": {"label": "Hours of news", "applies_when": "view <> 3"},
        "sex": {"label": "Sex", "labels": {1: "Male", 2: "Female"}},
    },
    "tables": [
        {
            "name": "main_questions",
            "rows": ["view", "hours"],
            "banner": ["sex", "area"],
            "nets": {"view": {"Approves": [1, 2]}},
            "adjust": "holm",
        },
        {"name": "women", "rows": ["view"], "where": "sex = 2"},
    ],
    "outputs": {"title": "A poll", "microdata": False},
}
HEADERS = ["Total", "Sex: Male (A)", "Sex: Female (B)", "area: east (C)", "area: isle (D)", "area: west (E)"]


def poll():
    rng, sex = np.random.default_rng(1), np.tile([1, 2], 150)
    view = np.where(rng.random(300) < 0.3 * sex, 1, rng.integers(2, 4, 300))
    area = ["isle"] * 2 + ["east", "west", "west"] * 99 + ["east"]
    hours = [None if each == 3 else rng.gamma(5) for each in view]
    return {"view": view, "hours": hours, "sex": sex, "area": area, "w": rng.uniform(1, 9, 300)}


def run(project, **outputs):
    result = project.run(poll(), POLL | {"outputs": POLL["outputs"] | outputs})
    cells = pl.read_csv(result.out / "tables.csv", schema_overrides={"level": pl.String})
    return result, cells.filter(table="main_questions")


def shown(cells, column="estimate"):
    return [pytest.approx(value) if n > 2 else "[few]" for value, n in cells[column, "n"].rows()]


def test_the_accessible_layout_has_the_numbers_of_the_csv_under_their_labels(project):
    result, cells = run(project)
    sheets = read_sheets(result.out / "tables.xlsx")
    assert list(sheets) == ["Cover", "Contents", "Notes", "Table 1", "Table 2", "Table 3"]
    first, strongly = sheets["Table 1"], cells.filter(variable="view", level="1")
    assert first.rows[0] == ["Table 1: Do you approve?"] and first.row("Answer") == HEADERS
    for label, level in {"Strongly": "1", "Somewhat": "2", "No": "3", "Net: Approves": "Approves"}.items():
        assert first.row(label) == shown(cells.filter(variable="view", level=level))
    assert first.row("Strongly: higher than")[:3] == ["not tested", "none", "A"]
    assert first.row("Unweighted base") == strongly["n"].to_list()
    assert first.row("Weighted base") == shown(strongly, "weighted_n")
    assert first.patterns[first.at("No"), 1] == "0.0%"
    assert "90% confidence level, with Holm's" in first.text and "[few] Withheld" in first.text
    assert "The net “Approves” holds “Strongly” and “Somewhat”." in first.text
    assert sheets["Table 2"].row("Mean")[0] == pytest.approx(cells.filter(variable="hours")["estimate"][0])
    assert "Base: Respondents for whom “Do you approve?” is not “No”" in sheets["Table 2"].text
    assert "Base: Respondents for whom “Sex” is “Female”" in sheets["Table 3"].text
    assert "test" not in sheets["Table 3"].text
    named = fastexcel.read_excel(result.out / "tables.xlsx").load_table("table_3").to_polars()
    assert named.columns == ["Answer", "Total"] and named["Total"][:3].sum() == pytest.approx(1)


def test_the_accessible_layout_follows_the_guidance(project):
    sheets = read_sheets(run(project)[0].out / "tables.xlsx")
    for name, sheet in sheets.items():
        assert not any(map(sheet.all, ["mergeCell", "pane", "autoFilter", "f"]))
        assert all(row and None not in row for row in sheet.rows)
        assert len(sheet.tables) == (name != "Cover")
        for table in sheet.tables:
            (top, _), (bottom, last) = map(place, table.get("ref").split(":"))
            assert bottom + 1 == len(sheet.rows) and {len(row) for row in sheet.rows[top:]} == {last + 1}
            assert [each.get("name") for each in table.find("{*}tableColumns")] == sheet.rows[top]
            assert table.find("{*}autoFilter") is None
    links = [link.get("location") for link in sheets["Contents"].all("hyperlink")]
    assert links == [f"'Table {number}'!A1" for number in (1, 2, 3)]


def test_the_banner_layout_has_spans_letters_and_pages(project):
    result, cells = run(project, workbook="banner")
    sheets = read_sheets(result.out / "tables.xlsx")
    sheet, net = sheets["Main questions"], cells.filter(level="Approves")
    assert [row[1:] for row in sheet.rows[1:4]] == [
        [None, "Sex", None, "area", None, None],
        ["Total", "Male", "Female", "east", "isle", "west"],
        [None, *"ABCDE"],
    ]
    assert {"C2:D2", "E2:G2"} <= {each.get("ref") for each in sheet.all("mergeCell")}
    assert sheet.row("Net: Approves") == shown(net) and sheet.row("Unweighted base") == net["n"].to_list()
    assert (sheet.at("Net: Approves"), 1) in sheet.bold and (sheet.at("No"), 1) not in sheet.bold
    assert sheet.rows[sheet.at("Strongly") + 1][1:4] == [None, None, "A"]
    assert sheet.patterns[sheet.at("Strongly"), 1] == "0%"
    assert sheet.all("pane")[0].get("topLeftCell") == "B5"
    assert sheet.all("pageSetup")[0].get("orientation") == "landscape"
    second = sheet.at("Table 2: Hours of news")
    assert [int(each.get("id")) for each in sheet.all("brk")] == [second]
    links = [link.get("location") for link in sheets["Contents"].all("hyperlink")]
    assert links == ["'Main questions'!A5", f"'Main questions'!A{second + 1}", "'Women'!A5"]


def test_a_rerun_gives_the_same_bytes_and_a_stale_workbook_goes(project):
    first = run(project)[0]
    assert (run(project)[0].out / "tables.xlsx").read_bytes() == (first.out / "tables.xlsx").read_bytes()
    assert project.call("rerun", first.run_id, "--direct")[0] == 0
    assert (
        project.call("run", "spec.yaml", "--direct", "--out", first.out, "--set", "outputs.workbook=false")[0]
        == 0
    )
    assert {"tables.csv", "tables.xlsx"} & {path.name for path in first.out.iterdir()} == {"tables.csv"}


def test_two_workbooks_are_compared_by_their_cells(project):

    results = [run(project)[0], run(project, workbook="banner")[0]]
    results.append(project.run(poll() | {"w": np.arange(1, 301)}, POLL))
    first, restyled, reweighted = (StoredRun.find(each.run_id, None) for each in results)
    same = RunDifference(first, restyled)
    assert not same.mismatches and list(same.harmless) == ["tables.xlsx"]
    assert {"tables.csv", "tables.xlsx"} <= set(RunDifference(first, reweighted).mismatches)


def test_the_cover_has_the_methods_of_the_tables_alone(project):
    frame, margins = survey()
    spec = SURVEY | {
        "impute": [step(["tenure"], "abb")],
        "imputations": 2,
        "sensitivity": {"secret": {"tenure": {"odds": {"own": 2}}}},
        "suppress": "oecd",
        "estimates": [mean("rooms", name="private", variance="taylor")],
        "tables": [{"name": "homes", "rows": ["tenure"], "banner": ["sex"], "variance": "rubin"}],
        "outputs": {"report": False, "microdata": False},
        "checks": {"bias": False},
    }
    result = project.run(frame, spec, margins)
    cover = read_sheets(result.out / "tables.xlsx")["Cover"].text
    for words in (
        "raked to known margins",
        "For the table “Homes”, the imputations were pooled by Rubin's",
        "two-sided t test at the 95% confidence level, with no adjustment",
        "fewer than 30 respondents or if its respondents are in fewer than 5 primary sampling units",
    ):
        assert words in cover
    assert not any(word in cover for word in ("secret", "private", ".csv", result.run_id))


def test_the_notes_give_no_rule_for_counts_since_tables_have_none(project):
    result = project.run(poll(), POLL | {"suppress": "nchs", "estimates": [{"statistic": "total"}]})
    notes = read_sheets(result.out / "tables.xlsx")["Notes"].text
    assert "Proportions were suppressed" in notes and "Counts were suppressed" not in notes
    assert "Counts were suppressed" in result.report


def test_the_cover_calls_variables_by_their_labels_and_the_report_by_their_names(project):
    data = poll()
    data["view"] = [None if at % 7 == 0 else int(each) for at, each in enumerate(data["view"])]
    data["hours"] = [None if at % 5 == 0 else at % 11 + 0.5 for at in range(300)]
    data |= {"age": np.arange(300) % 60 + 18, "took_part": np.arange(300) % 13 > 0}
    labels = {"w": "Design {weight}", "age": "Age", "hours": "Hours of news", "area": "Area"}
    chain = {"predictors": ["age", "sex"], "interactions": [["age", "sex"]], "models": {"hours": "normal"}}
    spec = POLL | {
        "columns": POLL["columns"] | {name: {"label": label} for name, label in labels.items()},
        "design": {"weight": "w", "strata": ["sex"], "respondent": "took_part"},
        "impute": [step(["view"], "hot_deck", cells=["sex"]), step(["hours"], "chained", **chain)],
        "imputations": 2,
        "weighting": [{"method": "classes", "cells": ["area"]}],
        "checks": {"bias": False},
    }
    result = project.run(data, spec)
    cover = read_sheets(result.out / "tables.xlsx")["Cover"].text
    for words in (
        "stratified by “Sex”, with base weights given by “Design {weight}”",
        "Missing values of “Do you approve?” (",
        "hot deck, within cells of “Sex”",
        "for “Hours of news”), with “Age”, “Sex” and “Age” × “Sex” as predictors",
        "within classes of “Area”",
        "count the imputation of “Do you approve?” by the Rao–Shao",
    ):
        assert words in cover
    assert not re.search(r"\b(view|hours|sex|age|area|w)\b", cover)
    assert "stratified by sex, with base weights given by w" in result.report


@pytest.mark.parametrize("layout, size", [("accessible", 12), ("banner", 10)])
def test_the_cover_fits_its_page_in_a_wide_font_and_with_long_labels(project, layout, size):
    label = " ".join(["Some words."] * 600)
    columns = POLL["columns"] | {"w": {"label": label}}
    result = project.run(poll(), POLL | {"columns": columns, "outputs": {"workbook": layout}})
    cover = read_sheets(result.out / "tables.xlsx")["Cover"]
    # A digit of DejaVu Sans is 0.636 em wide. A4 is 595 points wide, of which the margins take 72.
    assert float(cover.all("col")[0].get("width")) * 0.636 * size < 595 - 72
    assert label in cover.text.replace("\n", " ")
    assert max(float(row.get("ht")) for row in cover.all("row")) < 409


def test_a_failed_gate_leaves_no_workbook(project):
    out, status, _ = project.attempt(poll(), POLL | {"gates": {"max_weight_ratio": 2}})
    assert status == 3 and not out.exists() and "tables.xlsx" not in project.call("show", "latest")[1]


@pytest.mark.parametrize("layout", ["accessible", "banner"])
def test_a_table_that_holds_no_one_says_so(project, layout):
    tables = [{"name": "none", "rows": ["view", "hours", "area"], "banner": ["sex"], "where": "w < 0"}]
    result = project.run(poll(), POLL | {"tables": tables, "outputs": {"workbook": layout}})
    sheets = list(read_sheets(result.out / "tables.xlsx").values())
    assert sheets[3].row("Strongly") == ["[z]"] and sheets[3].row("Weighted base") == [0]
    assert "[z] Not applicable" in result.report
