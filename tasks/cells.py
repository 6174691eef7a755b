"""Form and collapse the imputation cells that reported values settle."""

from surveyfill.imputation.packed_pools import PackedPools
from surveyfill.replication.design import require_no_negative_weight
from surveyfill.run_data import stored_pools, tables
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.needs import OWN_VARIABLES, Tables, for_imputation
from surveyfill.run_data.scenarios import Scenarios
from surveyfill.tasks.stage import Stage


def cells(inputs: Inputs) -> Tables:
    pools: dict[int, PackedPools] = {}
    collapses: tables.Parts = []
    steps, imputer = inputs.steps, Scenarios(inputs).imputer()
    if steps.options:
        require_no_negative_weight(inputs.design.weight, steps.places[0], "an imputation step")
    settled = list(filter(steps.is_settled, range(len(steps.options))))
    for index in settled:
        formed, collapsed = imputer.form_pools(index, {}, inputs.design.weight)
        pools[index] = PackedPools.of(formed)
        collapses += tables.rows(collapsed, step=index)
        inputs.advance(len(pools), len(settled))
    return {
        "cell_recipients": stored_pools.recipients(pools),
        "cell_donors": stored_pools.donors(pools),
        "cell_collapses": collapses,
    }


STAGE = Stage("cells", lambda spec, _: for_imputation(spec) | OWN_VARIABLES, cells)
