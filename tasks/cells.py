"""Form and collapse the imputation cells that reported values settle."""

from surveyfill.replication.design import require_no_negative_weight
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.scenarios import Scenarios
from surveyfill.tasks.stage import Stage, Tables, imputing


def cells(inputs: Inputs) -> Tables:
    pools: tables.Parts = []
    collapses: tables.Parts = []
    imputer = Scenarios(inputs).imputer()
    for index in range(len(inputs.steps.options)):
        require_no_negative_weight(inputs.design.weight, inputs.steps.places[index], "an imputation step")
        if inputs.steps.is_settled(index):
            formed, collapsed = imputer.form_pools(index, {}, inputs.design.weight)
            pools += tables.pools(index, formed)
            collapses += tables.rows(collapsed, step=index)
    return {"cell_pools": pools, "cell_collapses": collapses}


STAGE = Stage("cells", lambda spec, _: imputing(spec), cells)
