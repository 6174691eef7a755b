"""The report: what it says, what it keeps back, and how a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright
from pydantic import TypeAdapter
from support import SURVEY, by_tag, mean, step, survey

from surveyfill.replication.registry import METHODS as REPLICATE_METHODS
from surveyfill.report import methods as method_paragraphs
from surveyfill.schemas.sections.design import Design
from surveyfill.schemas.sections.edits import Edit, Outlier
from surveyfill.schemas.sections.replicates import AnyReplicates
from surveyfill.schemas.sections.weighting import AnyWeighting
from surveyfill.weighting.registry import METHODS as WEIGHTING_METHODS

ODD = '_$x^2$ <script>alert(1)</script> "中" \\frac'
EVERYTHING = SURVEY | {
    "columns": {"sex": {"labels": {"f": ODD}}, "income": {"label": ODD}},
    "edits": [{"name": "few_rooms", "rule": "rooms < 5", "action": "warn"}],
    "impute": [
        step(["income"], "chained", predictors=["age", "sex"], iterations=4),
        step(["rent"], "conditional_mean", predictors=["age"]),
        step(["tenure"], "hot_deck", ["sex"]),
    ],
    "imputations": 3,
    "sensitivity": {"more": {"income": {"scale": [0.1, 0.9, 1.1, 3, 6]}}},
    "estimates": [
        mean("income", name="pay", by=["sex"]),
        mean("income", name="textbook", variance="rubin"),
        mean("rent", name="rent"),
        {"name": "shape", "statistic": "density", "variable": "income"},
    ],
}


def text(report, section=None):
    if section:
        report = re.search(f'<section id="{section}".*?</section>', report, re.DOTALL)[0]
    return html.unescape(re.sub(r"\s*(<[^>]+>\s*)+", "|", re.sub(r"\s+", " ", report)))


def alternatives(report):
    return [html.unescape(words) for words in re.findall(r'role="img" aria-label="([^"]*)"', report)]


@contextmanager
def browsing(result):
    """The report's page, which must fit any width, lead nowhere else, and ask for nothing."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("CI"), "CI must have chromium"
        pytest.skip("the rest needs chromium")
    address, events = (result.out / "report.html").as_uri(), []
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        page = playwright.chromium.launch(executable_path=chromium, args=quiet).new_page()
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda request: events.append(request.url))
        page.route(re.compile("^http"), lambda route: route.abort())
        page.goto(address)
        for media, width in (("print", 688), ("screen", 1200), ("screen", 360)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        ids = page.eval_on_selector_all("[id]", "all => all.map(each => each.id)")
        links = page.eval_on_selector_all("a", "all => all.map(each => each.hash.slice(1))")
        assert len(set(ids)) == len(ids) and set(links) <= set(ids)
        yield page
    assert events == [address]


def test_a_browser_shows_it_all_offline_at_any_width(project):
    frame, margins = survey(size=25)
    result = project.run(frame, EVERYTHING, margins)
    row, parts = (
        result.row(name="pay", model="ignorable", by_sex="m"),
        result.row(name="rent", model="ignorable"),
    )
    said = text(result.report, "estimates")
    assert f"|{row['se']:.1f}|{row['se_rubin']:.1f}|{row['fmi']:.1%}|{row['efficiency']:.1%}|" in said
    assert f"|{parts['variance_u']:#.4g}|{parts['variance_c1']:#.4g}|{parts['variance_c2']:#.4g}|" in said
    assert f"|{result.row(name='textbook', model='more: scale 6')['estimate']:.1f}|" in text(
        result.report, "sensitivity"
    )
    assert "The interval first excludes the plain estimate" in text(result.report, "sensitivity")
    methods = text(result.report, "methods")
    assert (
        "For textbook, the imputations were pooled" in methods
        and "For pay and shape, the variance is" in methods
    )
    assert "For rent, the model of the imputed means was fitted again" in methods

    with browsing(result) as page:
        count = page.locator("svg").count()
        assert page.get_by_role("img", name=re.compile(r"\d")).count() == count
        for heading in ("Intervals", "Densities", "Reported against imputed", "Chained equations", "Where a"):
            assert page.locator(f"h3:has-text('{heading}') + p + .gallery svg").count()
        assert f"sex = {ODD[:30]}" in "".join(page.locator("svg text").all_text_contents())
        assert page.locator("th:has-text('shape')").count() == page.locator("script").count() == 0


def questionnaire(items=24, rows=400):
    """Two domains have one label, and the last item is an amount."""
    rng = np.random.default_rng(4)
    data = {
        f"q{k}": pl.Series(rng.integers(1, 4, rows)).scatter(range(k, 40 + k), None) for k in range(items)
    }
    kinds = ["proportion"] * (items - 1) + ["mean"]
    spec = {
        "columns": {"g": {"labels": {"0": "other", "1": "other", "2": ODD}}, "q7": {"label": ODD}},
        "design": {"psu": "psu"},
        "impute": [step([name], "hot_deck") for name in data],
        "estimates": [
            {"name": f"{name}_{''.join(by)}", "statistic": kind, "variable": name, "by": by}
            for name, kind in zip(data, kinds, strict=True)
            for by in ([], ["g"])
        ],
        "outputs": {"microdata": False},
    }
    return data | {"g": np.arange(rows) % 3, "psu": np.arange(rows) // 20}, spec


def test_an_item_of_a_questionnaire_is_one_click_away(project):
    data, spec = questionnaire()
    data["g"] = pl.Series([*data["g"][:-1].tolist(), None], dtype=pl.Int64)
    result = project.run(data, spec | {"imputations": 3})
    attention, methods = text(result.report, "attention"), text(result.report, "methods")
    assert attention.count("for a blank in g") == 2 and "|23 more like it|" in attention
    assert attention.index("has no effect") < attention.index("for a blank in g")
    assert methods.count("Missing values of") == 1 and "and 12 more (in 24 separate steps)" in methods
    with browsing(result) as page:
        item = page.locator("details.item", has_text="q7_g")
        assert not item.locator(".crosstab").is_visible()
        page.get_by_role("navigation", name="Items").get_by_text("q7", exact=True).click()
        assert ODD in item.locator("summary").inner_text() and "for a blank in g" in item.inner_text()
        assert page.evaluate("document.querySelector('.item:target').offsetHeight") > 300
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        shown = [row.split("\t") for row in item.locator(".crosstab tbody tr").all_inner_texts()[1:]]
        assert [row[0] for row in shown] == ["g = other", "g = other", f"g = {ODD}"]
        for code, (_, n, *cells) in enumerate(shown):
            rows = result.estimates.filter(name="q7_g", by_g=str(code))
            assert int(n) == rows["n"][0]
            figures = [re.match(r"(.*) \((.*)\)", cell).groups() for cell in cells]
            np.testing.assert_allclose(np.array(figures, float), rows["estimate", "se"], atol=5e-5)
        amount = result.row(name="q23_g", by_g="2")
        assert f"{amount['ci_low']:.4f} to" in page.locator("details.item").last.text_content()


def test_breakdowns_give_way_before_any_overall_estimate(project, monkeypatch):
    data, spec = questionnaire()
    whole = project.run(data, spec).report
    assert "For room" not in whole
    monkeypatch.setattr("surveyfill.report.page.MOST_BYTES", most := len(whole.encode()) - 10_000)
    report = project.run(data, spec).report
    assert len(report.encode()) <= most and "its estimates are only" not in report
    assert 0 < report.count("its breakdowns are only in estimates.csv") < 24


def choices(schema):
    """The values of every `enum` or `const` in a part of a JSON Schema."""
    if not isinstance(schema, dict):
        return set().union(*map(choices, schema)) if isinstance(schema, list) else set()
    return {*schema.get("enum", ()), *filter(None, [schema.get("const")])} | choices(list(schema.values()))


@pytest.mark.parametrize(
    ("union", "registry"), [(AnyWeighting, WEIGHTING_METHODS), (AnyReplicates, REPLICATE_METHODS)]
)
def test_every_method_of_the_spec_is_registered_and_has_words(union, registry):
    models = by_tag(union, "method")
    assert set(models) == set(registry)
    extra = {"logit": {"bounds": [0.5, 2]}, "trim": {"max": 9}, "supplied": {"type": "sdr"}}
    for method, model in models.items():
        needed = [field.alias or key for key, field in model.model_fields.items() if field.is_required()]
        # 3 serves as a number, a name and a list of names.
        keys = dict.fromkeys(needed, 3) | {"method": method} | extra.get(method, {})
        words = registry[method].describe(TypeAdapter(union).validate_python(keys))
        assert len(words) > 15 and not re.search(r"None|False|[{}\[]|  | $", words)


def test_every_action_and_treatment_has_words():
    actions = choices([model.model_json_schema()["properties"]["action"] for model in (Edit, Outlier)])
    assert actions | {"blank"} == set(method_paragraphs.EDITS)
    assert choices(Design.model_json_schema()["properties"]["lonely_psu"]) == set(
        method_paragraphs.LONELY_PSU
    )


def test_shares_patterns_and_donors_are_counted_by_hand(project):
    """Cell 1's donors are 3 to 1 for b by weight, and only that cell has missing values."""
    data = {
        "g": [0] * 20 + [1] * 60,
        "w": [1] * 30 + [3] * 10 + [1] * 40,
        "c": ["a"] * 30 + ["b"] * 10 + [None] * 40,
        "y": [1.5] + [None] * 9 + [2.5] * 70,
        "psu": [0] * 10 + [1, 2] * 35,
    }
    impute = [step(["c"], "fefi", ["g"]), step(["y"], "hot_deck", ["psu"], min_donors=1)]
    report = project.run(data, {"design": {"weight": "w", "psu": "psu"}, "impute": impute}).report
    assert alternatives(report) == [
        "a: 50% of reported and 25% of imputed; b: 50% of reported and 75% of imputed"
    ]
    assert "|c|40|40.0%|none|31|51.0%|y|9|9.0%|" in text(report, "response")
    assert "|y|hot_deck|1|0|0|1|9|" in text(report, "imputation")


def test_it_holds_no_id_and_no_lone_value(project):
    y = [987654.0, *np.random.default_rng(0).normal(50, 9, 139).round(), *[None] * 60]
    data = {
        "id": [f"secret) {n}" for n in range(200)],
        "y": y,
        "job": ["astronaut", *["clerk", "cook", "nurse"] * 50, *[None] * 49],
        "town": ["tiny"] + ["big"] * 199,
        "answered": [1] * 199 + [None],
    }
    spec = {
        "data": {"path": "data.csv", "id": "id"},
        "design": {"respondent": "answered = 1"},
        "impute": [step(["y"], "hot_deck", ["town"]), step(["job"], "hot_deck")],
        "estimates": [mean("y", by=["town"])],
    }
    for change in (0, 1):
        result = project.run(data | {"y": [y[0] + change, *y[1:]]}, spec)
        assert "secret) 199" in result.warnings and "undecided for 1 unit. They count" in result.report
        assert result.row(by_town="tiny")["estimate"] > 987000 and "|withheld|" in text(result.report)
        assert not re.search("secret|astronaut|987,6", result.report)
        assert [" and over" in words or "(others)" in words for words in alternatives(result.report)].count(
            True
        ) == 2


def test_an_effect_tips_where_its_interval_crosses_zero_and_change_is_shown(project):
    """Half of group 1 is imputed, so the difference of 4 ± 0.5 moves by half of a shift."""
    y = np.tile([-1.0, 1.0], 40) + np.repeat([0, 4], 40)
    data = pl.DataFrame({"g": np.repeat([0, 1], 40), "y": [*y[:60], *[None] * 20]})
    spec = {
        "impute": [step(["y"], "fefi", ["g"])],
        "sensitivity": {"lower": {"y": {"shift": [-12, -8, -4, -0.5, 0.5, 4]}}},
        "estimates": [mean("y", name="m", by=["g"]), {"statistic": "difference", "of": "m", "between": "g"}],
    }
    first = project.run(data, spec)
    said = text(first.report, "sensitivity")
    assert "first excludes the plain estimate (4.000) at a shift of -4 and at 4." in said
    assert "first crosses 0 at a shift of -8." in said and "|crosses 0|" in said
    assert "no earlier good run" in first.report

    second = project.run(data.with_columns(pl.col("y") + pl.col("g")), spec)
    se = first.row(name="m", by_g="1", model="ignorable")["se"]
    assert f"{first.run_id} of" in second.report and "2 moved, 1 stayed the same" in text(second.report)
    assert f"|m, g = 1|4.000|5.000|1.000|{se:.3f}|{se:.3f}|{1 / se:.2f}|" in text(second.report, "change")

    (stored,) = (f for s in second.manifest["stages"] for f in s["outputs"] if f["name"] == "estimates")
    (project.folder / ".surveyfill" / stored["path"]).unlink()
    assert "no earlier good run" in project.run(data, spec).report


def test_it_stays_small_whatever_the_spec(project):
    long = [f"{n}{'<&>' * 700}" for n in range(600)]
    data = {"g": long * 4, "y": [*range(2300), *[None] * 100]}
    spec = {
        "impute": [step(["y"], "hot_deck", ["g"])],
        "sensitivity": {"more": {"y": {"scale": [2, 3]}}},
        "replicates": {"method": "bootstrap", "count": 4},
        "estimates": [mean("y", by=["g"])],
        "outputs": {"microdata": False},
    }
    report = project.run(data, spec).report
    assert len(report.encode()) < 3_000_000 and "These are the first" in report and report.endswith("</html>")


def test_without_a_report_nothing_is_drawn_and_a_gate_still_says_why(project):
    spec = {"impute": [step(["y"], "hot_deck")], "estimates": [mean("y")], "outputs": {"report": False}}
    data = {"x": range(12), "y": [*range(6), *[None] * 6]}
    _, status, printed = project.attempt(data, spec | {"gates": {"max_imputed_share": 0.1}})
    assert status == 3 and "imputed is 0.5" in printed and "surveyfill show" in printed
    assert "FAILED" in project.call("show", "latest")[1]

    project.write("spec.yaml", json.dumps({"data": {"path": "data.csv"}} | spec))
    code = "import sys, surveyfill; surveyfill.run('spec.yaml', direct=True); print('jinja2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
    assert not (project.folder / "out/spec/report.html").exists()
    assert (project.folder / "out/spec/estimates.csv").exists()


def test_a_spec_of_tables_alone_has_them_with_their_letters_and_methods(project):
    data = {"q": [1] * 70 + [2] * 30 + [1] * 30 + [2] * 70, "g": ["a"] * 100 + ["b"] * 100}
    spec = {
        "columns": {"q": {"label": ODD, "labels": {1: "Yes", 2: "No"}}, "g": {"labels": {"a": ODD}}},
        "suppress": "nchs",
        "tables": [{"name": "views", "rows": ["q"], "banner": ["g"], "adjust": "bonferroni"}],
    }
    result = project.run(data, spec)
    said, methods = text(result.report, "tables"), text(result.report, "methods")
    assert f"Table 1: {ODD}" in said and f"|Total|g|{ODD}|A|b|B|" in said
    assert "|Yes|50.0%|70.0%|B|30.0%|No|50.0%|30.0%|70.0%|A|Unweighted base|200|100|100|" in said
    assert "with Bonferroni's adjustment" in methods and "National Center for Health Statistics" in methods
    with browsing(result) as page:
        assert page.locator("table.banner").is_visible()


def test_tables_that_find_no_room_are_left_to_the_files(project, monkeypatch):
    monkeypatch.setattr("surveyfill.report.page.MOST_BYTES", 50_000)
    data = {f"q{at}": list("abcd") * 30 for at in range(30)} | {"g": list("vwxyz") * 24}
    report = project.run(data, {"tables": [{"name": "t", "rows": ["q*"], "banner": ["g"]}]}).report
    drawn, left = report.count('<table class="banner">'), report.count("only in tables.csv and tables.xlsx")
    assert len(report.encode()) <= 50_000 and drawn and left and drawn + left == 30
