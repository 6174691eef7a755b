"""The manual's examples run, and its reference pages name every key and flag."""

import re
import shutil

from support import ROOT

from surveyfill.cli.main import parser
from surveyfill.schemas.spec import Spec


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def test_the_examples_run(project):
    shutil.copytree(ROOT / "data/nhanes", project.folder, dirs_exist_ok=True)
    assert project.run(None, example("README.md", "yaml")).estimates.height == 4
    names = {}
    exec(example("docs/commands.md", "python"), names)
    assert names["run"].manifest["spec"]["seed"] == 7


def test_every_key_of_the_spec_is_described():
    schema, page = Spec.model_json_schema(), (ROOT / "docs/spec.md").read_text()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    assert {key for key in keys if not re.search(rf"(## |[`{{.]|, ){key}\b", page)} == set()


def test_every_command_and_flag_is_described():
    commands, page = parser()._subparsers._group_actions[0].choices, (ROOT / "docs/commands.md").read_text()
    flags = {flag for each in commands.values() for flag in re.findall(r"--[a-z-]+", each.format_usage())}
    assert [
        word for word in (*(f"surveyfill {name}" for name in commands), *flags) if f"`{word}" not in page
    ] == []


def test_the_readmes_audit_commands_run(project):
    project.call("demo", "--direct")
    lines = re.findall(
        r"^surveyfill (explain|rerun) (.*?) +#", (ROOT / "README.md").read_text(), re.MULTILINE
    )
    flags = {"explain": [], "rerun": ["--direct"]}
    assert [project.call(name, *words.split(), *flags[name])[0] for name, words in lines] == [0, 0]


def test_links_lead_to_files():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
