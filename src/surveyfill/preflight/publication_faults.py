"""Faults of `tables` and `suppress` that the spec alone shows."""

from collections import Counter
from collections.abc import Iterator

from surveyfill.errors import Fault
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import TableEntry, with_tables
from surveyfill.variables.table_rows import computed


def publication_faults(spec: Spec) -> Iterator[Fault]:
    for index, table in enumerate(spec.tables):
        for name in (name for name in table.nets if name not in table.rows):
            cause = f"{name} has nets, and is not among the table's `rows`"
            yield Fault(f"tables.{index}.nets.{name}", cause, "Add it to `rows`, or remove its nets.")
        for name in sorted(table.nets.keys() & computed(spec)):
            cause = f"{name} is imputed with computed numbers, which need not be any of its codes"
            remedy = "Impute it with a method that copies donors' values, such as `pmm`."
            yield Fault(f"tables.{index}.nets.{name}", cause, remedy)
    if spec.gates.max_cv is not None and spec.tables and not spec.estimates:
        cause = "this gate is for `estimates`, and there are none"
        yield Fault("gates.max_cv", cause, "For the cells of tables, use `suppress: {max_cv: …}`.")
    entries = with_tables(spec)
    counts = Counter(each.name for each in entries)
    for each in (each for each in entries if isinstance(each, TableEntry) and counts.pop(each.name, 0) > 1):
        cause = f"part of this table is known as `{each.name}`, which is also the name of another estimate"
        yield Fault(f"tables.{each.table}.name", cause, "Give the table another `name`.")
    if spec.thresholds and spec.thresholds.min_psus and not spec.design.psu:
        place = "suppress" if spec.suppress == "oecd" else "suppress.min_psus"
        rule = "the OECD's rule counts schools" if spec.suppress == "oecd" else "this counts PSUs"
        remedy = "Name their column in `design.psu`, or use a threshold of respondents, as in `{min_n: 30}`."
        yield Fault(place, f"{rule}, and the design names none", remedy)
