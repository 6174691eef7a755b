"""Build the replicates, and repeat the weighting in each."""

from surveyfill.replication.methods import METHODS
from surveyfill.replication.weights import Weights
from surveyfill.tasks import weight
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import Needs, Stage, Tables
from surveyfill.weighting.chain import weigh


def replicate(inputs: Inputs) -> Tables:
    spec, design = inputs.spec, inputs.design
    replicates = METHODS[spec.replicates.method](spec.replicates, design, spec.seed, inputs.warn)
    base = Weights.replicated(design.weight, replicates.row, replicates.factors)
    final = weigh(spec.weighting, inputs.to_weigh(inputs.fills, inputs.warn), base)[0]
    return {
        "replicate_units": [
            {"row": replicates.row, "cell": final.cell, "stratum": replicates.stratum, "psu": replicates.psu}
        ],
        "psu_factors": [{"factor": replicates.factors.ravel()}],
        "cell_factors": [{"factor": final.cell_factors.ravel()}],
        "coefficients": [{"coefficient": replicates.coefficients}],
    }


STAGE = Stage("replicate", lambda *given: weight.needs(*given) | Needs(("replicates", "seed")), replicate)
