"""Form and collapse the imputation cells that reported values settle."""

from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import REPORTED, Needs, Stage, Tables


def cells(inputs: Inputs) -> Tables:
    steps, design = inputs.steps, inputs.design
    pools: tables.Parts = []
    collapses: tables.Parts = []
    for index in range(len(steps.options)):
        if not steps.prerequisites(index):
            formed, collapsed = steps.form_pools(
                index, inputs.reported, {}, design, design.weight > 0, inputs.ids
            )
            pools += tables.pools(index, formed)
            collapses += tables.rows(collapsed, step=index)
    return {"cell_pools": pools, "cell_collapses": collapses}


STAGE = Stage("cells", lambda *_: REPORTED | Needs(("impute",)), cells)
