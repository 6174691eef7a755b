"""The spec's `outputs`."""

from surveyfill.schemas.section import Section


class Outputs(Section):
    microdata: bool = True
    report: bool = True
