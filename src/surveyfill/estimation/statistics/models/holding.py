"""A model's predictors with one of them set to a value, and with it those that are derived from it."""

import numpy as np
import polars as pl

from surveyfill.errors import SpecError, with_and
from surveyfill.estimation.estimator import Request
from surveyfill.fitting.glm import Predictors
from surveyfill.schemas.spec import reachable
from surveyfill.schemas.sql.expressions import evaluate
from surveyfill.variables.levels import label


def held_at(predictors: Predictors, values: pl.Series, request: Request) -> list[Predictors]:
    """For each of the values, whose name is the predictor's."""
    frame, held = _with_derived(values, predictors, request), []
    for at in range(frame.height):
        own = predictors
        for predictor in (each for each in predictors.each if each.name in frame):
            if not np.all(predictor.known(frame[at])):
                cause = f"at {values.name} = {label(values[at])}, the model has no term for {predictor.name}"
                raise SpecError.at(
                    f"{request.place}.levels", cause, "Choose values that the model's units have."
                )
            own = own.holding(frame[predictor.name][at : at + 1])
        held.append(own)
    return held


def _with_derived(values: pl.Series, predictors: Predictors, request: Request) -> pl.DataFrame:
    name, variables, frame = values.name, request.terms.data.variables, values.to_frame()

    def behind(variable: str) -> set[str]:
        return reachable(
            [variable], lambda each: variables.derived_from.get(each, ()) if each != name else ()
        )

    related = []
    for other in (each.name for each in predictors.each if each.name != name):
        if name not in (own := behind(other)):
            related += [other] * bool(variables.origins(other) & variables.origins(name))
        elif any(each not in variables.derivations for each in own - {name}):
            cause = f"{other} is derived from {name} and from other values, so a margin cannot set it"
            remedy = f"Take {other} out of the model, and cross the variables with `interactions`."
            raise SpecError.at(f"{request.place}.between", cause, remedy)
        else:
            for each in (each for each in variables.derivations if each in own - {name}):
                definition = variables.derivations[each]
                frame = frame.with_columns(
                    evaluate(definition.expression, frame, definition.place).alias(each)
                )
    if related:
        request.warn(
            f"the model also has {with_and(related)}, from the same column as {name}, which the margins "
            "leave as it is. They may then be of units that cannot exist. Take them `between` that column."
        )
    return frame
