"""SQL expressions that are smooth, as functions of arrays of real or complex numbers."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surveyfill.schemas.expressions import parse

Smooth = Callable[[Mapping[str, NDArray[Any]]], Any]

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Plus": np.add,
    "Minus": np.subtract,
    "Mul": np.multiply,
    "Div": np.divide,
    "Generic": np.power,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Log": lambda value, base: np.log(value) / np.log(base),
    "ToFloat": lambda value: value,
}


def smooth(sql: str) -> Smooth:
    """Anything that has no derivative raises ValueError."""
    return _compiled(json.loads(parse(sql).meta.serialize(format="json")))


def _compiled(node: Any) -> Smooth:
    match node:
        case {"Column": str(name)}:
            return lambda values: values[name]
        case {"Literal": {"Dyn": {"Int": number} | {"Float": number}}}:
            return lambda _: float(number)
        case {"BinaryExpr": {"left": left, "op": operator, "right": right}}:
            return _applied(operator, [left, right])
        case {"Function": {"input": operands, "function": operator}}:
            while isinstance(operator, dict) and len(operator) == 1:
                (operator,) = operator.values()
            return _applied(operator, operands)
    return _applied(None, [])


def _applied(operator: object, operands: list[Any]) -> Smooth:
    if str(operator) not in _OPERATIONS:
        raise ValueError(
            "a function of totals must be smooth, so it can hold only numbers, + - * /, "
            "POWER, SQRT, EXP, LN, LOG10 and LOG2"
        )
    operation, parts = _OPERATIONS[str(operator)], [_compiled(operand) for operand in operands]
    return lambda values: operation(*(part(values) for part in parts))
