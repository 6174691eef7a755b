import unicodedata

import pytest

import surveyfill

DATA = {"y": [1, 2, 3], "a": ["No", "Yes", "No"]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed: 1\nimptue: []", ["spec.yaml, line 3, imptue", "Did you mean `impute`?"]),
        ("impute:\n  - variables: y\n    method: fefi\n    cels: [a]", ["line 5, impute.0.cels", "`cells`"]),
        (
            "impute:\n  - {variables: y, method: hot_deck, donors: 3}",
            ["line 3", "`hot_deck` has no option `donors`"],
        ),
        ("weighting:\n  - {method: classes, margins: m.csv}", ["`classes` has no option `margins`"]),
        (
            "estimates:\n  - {statistic: mean, variable: y, denominator: y}",
            ["`mean` has no option `denominator`"],
        ),
        ("impute:\n  - {variables: y, method: hotdeck}", ["impute.0.method", "Did you mean `hot_deck`?"]),
        ("impute:\n  - {variables: y}", ["`method` is missing", "hot_deck", "fractional"]),
        ("impute: {variables: y, method: fefi}", ["impute", "a list"]),
        ("impute:\n  - {variables: y, method: fractional, donors: 1}", ["impute.0.donors", "2"]),
        ("estimates:\n  - {statistic: ratio, variable: y}", ["line 3", "`denominator` is missing"]),
        (
            "estimates:\n  - {statistic: mean, variable: yy}",
            ["line 3, estimates.0.variable", "Did you mean `y`?"],
        ),
        (
            "estimates:\n  - {statistic: mean, variable: y}\n  - {statistic: mean, variable: y}",
            ["line 4", "used twice"],
        ),
        ("estimates:\n  - {statistic: mean, variable: y, where: y IN (1, 2)}", ["needs quotes"]),
        ("columns:\n  y: {type: nubmer}", ["line 3, columns.y.type", "'number'"]),
        ("columns:\n  y: {type: text, min: 0}", ["`min` and `max` are for a number"]),
        ("columns:\n  y: {levles: [1]}", ["columns.y.levles", "`levels`"]),
        ("columns:\n  y: {applies_when: y > 0}", ["y would be computed from itself"]),
        ("derive:\n  g: {cut: y, breaks: [2, 1]}", ["line 3, derive.g", "must rise"]),
        ("derive:\n  g: {cut: y, breaks: [2], lables: [a, b]}", ["derive.g.lables", "`labels`"]),
        ("derive:\n  g: {cut: a, breaks: [2]}", ["derive.g", "a is text"]),
        ("derive:\n  y: y + 1", ["has a column y already"]),
        ("derive:\n  p: q + 1\n  q: p + 1", ["would be computed from each other"]),
        ("edits:\n  - {name: e}", ["`rule` is missing"]),
        ("weighting:\n  - {method: classes}\n  - {method: classes}", ["line 4", "Make it the first step"]),
        ("weighting:\n  - {method: rake, margins: none.csv}", ["line 3", "there is no file"]),
        ("replicates: {method: jackknife, max: 9000}", ["replicates.max", "5000"]),
        ("name: ../elsewhere", ["line 2, name", "folder"]),
        ("seed: 1\nseed: 2", ["line 3", "given twice"]),
        ("design: {weight: y\nseed: 2", ["line 3", "not valid YAML"]),
        ("data: {path: dta.csv}", ["line 1, data.path", "Did you mean `data.csv`?"]),
        ("data: {id: y}", ["no data file is named"]),
        ("sed: 1\ndesign: {wieght: y}", ["`seed`", "`weight`"]),
    ],
)
def test_a_fault_names_its_place_and_a_remedy(project, text, words):
    message = project.error(DATA, text)
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("y >", "not valid SQL"),
        ("y - avg(y)", "looks at other units"),
        ("lag(y) OVER (ORDER BY y)", "looks at other units"),
        ("random()", "looks at other units"),
        ("y IN (SELECT y FROM read_csv('x'))", "`SELECT` is not allowed"),
        ("now()", "`now` is not allowed"),
        ("1 < y < 3", "chains comparisons"),
        ("y > 1 & y < 3", "chains comparisons"),
        ("net income", "lacks an operator"),
        ("__import__('os')", "not valid SQL"),
        (" + ".join(["y"] * 2000), "too long"),
        ("(" * 400 + "y" + ")" * 400, "derive.d"),
    ],
    ids=lambda value: value[:20],
)
def test_expressions_use_a_units_own_values(project, sql, words):
    assert words in project.error(DATA, {"derive": {"d": sql}})


@pytest.mark.parametrize(
    ("sql", "values"),
    [
        ("a = 'select 1 < 2.0 < 3'", [False] * 3),
        ("CASE WHEN y <= 1 THEN y > 0 ELSE y <> 2 END", [True, False, True]),
        ("y BETWEEN 1.5 AND 3 AND NOT y >= 3", [False, True, False]),
        ("y IN (1.0, 2.5)", [True, False, False]),
        ("y * 0.5 IN (1, 7)", [False, True, False]),
        (" + ".join(["y"] * 200), [200, 400, 600]),
        ("(y > 1) + (a = 'No')", [1, 1, 2]),
        ("(y = 1) + (a = 'No') - 1", [1, -1, 0]),
        ("CASE WHEN y = 1 THEN 60000 ELSE 0 END * 60000", [3_600_000_000, 0, 0]),
        ("y * 5000000000 * 5000000000 > 0", [True] * 3),
        (" + ".join(["(y = 1)"] * 90) + " - 1", [89, -1, -1]),
        ("CASE " + " ".join(f"WHEN y = {150 - i} THEN {i}" for i in range(150)) + " END", [149, 148, 147]),
        ("round(y / 3, 1)", [0.3, 0.7, 1]),
    ],
)
def test_ordinary_sql_works(project, sql, values):
    assert project.run(DATA, {"derive": {"d": sql}}).microdata["d"].to_list() == values


def test_yes_no_and_leading_zeros_are_text(project):
    text = "columns:\n  a: {levels: [No, Yes]}\n  b: {levels: [01, 1, 1_0]}\n"
    text += "estimates: [{statistic: proportion, variable: a, by: b}]"
    result = project.run("a,b\nNo,01\nYes,1\nNo,1_0\n", text)
    assert result.estimates.filter(estimate=1).select("by_b", "level").rows() == [
        ("01", "No"),
        ("1", "Yes"),
        ("1_0", "No"),
    ]


def test_anchors_and_merges(project):
    text = "estimates:\n  - &e {name: one, statistic: mean, variable: y}\n"
    text += "  - {<<: *e, name: two, statistic: total}"
    assert project.run(DATA, text).estimates["estimate"].to_list() == [2, 6]


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
        "a: &a [*a]",
        "# " + "x" * 10_000_000,
        "a: " + "[" * 5000 + "]" * 5000,
    ],
    ids=["aliases", "a loop", "bytes", "depth"],
)
def test_a_spec_past_the_limits_is_refused(project, text):
    assert "spec.yaml" in project.error(DATA, text)


def test_only_data_is_required_and_a_loaded_spec_runs(project):
    project.write("data.csv", DATA)
    spec = surveyfill.load_spec(project.write("my wave.yaml", "data: {path: data.csv}\nedits:\n"))
    assert (spec["name"], spec["seed"], spec["replicates"]["method"]) == ("my-wave", 0, "jackknife")
    assert surveyfill.load_spec(spec) == spec
    assert surveyfill.run(spec, direct=True).estimates.is_empty()


DATES = "a,b\n2020-01-01,2020-01-03\n2020-01-01,2020-01-05\n"
DATED = {"columns": {"a": {"type": "date"}, "b": {"type": "date"}}}


@pytest.mark.parametrize("sql", ["b > 2020-01-04", "b IN (20200104)", "b BETWEEN 1 AND 2"])
def test_a_date_is_never_compared_with_a_number(project, sql):
    assert "DATE '2026-01-31'" in project.error(DATES, DATED | {"derive": {"d": sql}})


def test_dates_and_the_days_between_them(project):
    derive = {"wait": "b - a", "long": "wait > 3", "late": "b > DATE '2020-01-04'"}
    result = project.run(
        DATES, DATED | {"derive": derive, "estimates": [{"statistic": "total", "by": "wait"}]}
    )
    assert result.microdata.select(*derive).rows() == [(2, False, False), (4, True, True)]
    assert result.estimates["by_wait"].to_list() == ["2", "4"]
    assert "05-01-20" in project.error(DATES + "05-01-20,\n", DATED)


def test_a_column_of_lists_cannot_form_domains(project):
    path = project.write("data.parquet", {"y": [[1], [2]]})
    assert "cannot form groups" in project.error(
        None, {"estimates": [{"statistic": "total", "by": "y"}]}, flags=["--data", path]
    )


@pytest.mark.parametrize("name", ["Enque\u0302te (2026)", "家計調査", "Q1, wave #2"])
def test_a_name_may_be_in_any_language(project, name):
    assert project.run(DATA, f"name: '{name}'").manifest["name"] == unicodedata.normalize("NFC", name)
