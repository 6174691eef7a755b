"""Specs of several files, run through the library."""

import polars as pl

from surveyfill.errors import SurveyfillError
from surveyfill.files.spec_files import read_files
from surveyfill.flows.in_memory import prepared
from surveyfill.schemas.loading import load


class Prepared:
    """The files are in the working folder, which is the test's own."""

    def __init__(self, spec):
        self.warnings = []
        self.survey = prepared(read_files(load(spec)[0], self.warnings.append), self.warnings.append)
        self.sample = self.survey.table("sample")

    def estimates(self):
        return self.survey.after(["estimate"], self.warnings.append).table("estimates")


def refusal(spec):
    try:
        Prepared(spec).estimates()
    except SurveyfillError as error:
        return str(error)
    raise AssertionError("the spec was accepted")


def save(name, **columns):
    frame = pl.DataFrame(columns, strict=False)
    frame.write_parquet(name) if name.endswith(".parquet") else frame.write_csv(name)
