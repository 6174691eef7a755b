"""The stages without a store."""

import json

from polars.testing import assert_frame_equal
from support import SURVEY, mean, step, survey

from surveyfill.errors import ignore
from surveyfill.files.spec_files import read_files
from surveyfill.flows.in_memory import prepared
from surveyfill.schemas.loading import load


def ready(project, spec):
    frame, margins = survey()
    project.write("data.csv", frame), project.write("margins.csv", margins)
    return prepared(read_files(load(project.write("spec.yaml", json.dumps(spec)))[0], ignore), ignore)


def test_the_numbers_are_those_of_a_run_with_auto_and_a_pattern_for_its_file(project):
    spec = SURVEY | {"data": {"path": "dat*.csv", "id": "id"}, "estimates": [mean("income", by=["rooms"])]}
    spec |= {"impute": [step(["income", "rent"], "auto")]}
    found = ready(project, spec)
    assert sorted(path.name for path in project.folder.iterdir()) == ["data.csv", "margins.csv", "spec.yaml"]
    columns = ["estimate", "se", "bias"]
    estimates = found.after(["estimate"], ignore).table("estimates")
    assert_frame_equal(estimates[columns], project.run(None, spec).estimates[columns], check_exact=True)
