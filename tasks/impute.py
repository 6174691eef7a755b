"""Fill the gaps: first what the weighting needs, then the rest with the final weights."""

from surveyfill.errors import counted, ignore, prefixed
from surveyfill.grouping import Floats
from surveyfill.imputation.fills import Fills
from surveyfill.imputation.methods import fill
from surveyfill.imputation.roles import has_all
from surveyfill.replication.weights import Weights
from surveyfill.schemas.spec import Spec
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import REPORTED, Needs, Stage, Tables, weighting
from surveyfill.weighting.chain import weigh


def impute(inputs: Inputs) -> Tables:
    steps, design = inputs.steps, inputs.design
    early = steps.before_weighting(inputs.weighting_variables)
    on_base = steps.on_base_weights(inputs.weighting_variables)
    fills: dict[int, Fills] = {}
    out: dict[str, tables.Parts] = {"pools": [], "collapses": [], "fills": [], "parameters": []}
    settled = {name: inputs.table(f"cell_{name}") for name in ("pools", "collapses")}

    def run(index: int, weights: Floats) -> None:
        pools = tables.read_pools(settled["pools"], index)
        collapses = [settled["collapses"].filter(step=index)]
        # A target of 0 in the margins can take a donor's weight away after its cell was formed.
        if steps.prerequisites(index) or not weights[pools.donor].all():
            pools, collapsed = steps.form_pools(
                index, inputs.reported, fills, design, weights > 0, inputs.ids
            )
            collapses = tables.rows(collapsed, step=index)
        warn, step = prefixed(f"impute.{index}", inputs.warn), steps.options[index]
        fills[index] = fill(
            step, inputs.reported, inputs.variables, pools, weights, design.psu, inputs.spec.seed, warn
        )
        out["pools"] += tables.pools(index, pools)
        out["collapses"] += collapses
        out["fills"] += tables.fills(index, fills[index], inputs.reported)
        out["parameters"] += tables.parameters(index, fills[index].draws)
        if moved := sum(int(part["recipients"].sum()) for part in collapses):
            warn(
                f"{counted(moved, 'recipient')} of {', '.join(step.variables)} took "
                "donors from a collapsed cell. The report lists the cells."
            )
        for later in sorted(later for later in steps.filling(step.cells) if later > index):
            other = steps.options[later]
            if not other.fractional and not has_all(inputs.reported, other.variables)[pools.recipient].all():
                warn(f"its cells have blanks that step {later} fills later. Move that step before it.")

    for index in sorted(early):
        run(index, design.weight)
    final = design.weight
    if len(on_base) < len(steps.options):
        final = weigh(inputs.spec.weighting, inputs.to_weigh(fills, ignore), Weights.plain(final))[0].full
    for index in range(len(steps.options)):
        if index not in early:
            run(index, design.weight if index in on_base else final)
    return dict(out)


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    own = REPORTED | Needs(("impute", "seed"), ("cell_pools", "cell_collapses"))
    return own | weighting(spec) if any(step.weights == "final" for step in spec.impute) else own


STAGE = Stage("impute", needs, impute)
