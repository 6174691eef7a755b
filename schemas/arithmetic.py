"""Keeps polars' own conversions from giving a wrong answer without a word.

Polars adds truth values as unsigned 32-bit numbers, lets integers wrap around, and compares a date
with a number by its count of days. This works on an expression's tree, once its inputs' types are known.
"""

import json
from functools import lru_cache
from typing import Any

import polars as pl

COMPARISONS = frozenset({"Eq", "NotEq", "Lt", "LtEq", "Gt", "GtEq"})
_ARITHMETIC = frozenset({"Plus", "Minus", "Mul", "Multiply"})
# Polars reads back only shallow trees, so a deep branch of these kinds becomes a column of its own.
_DEEPEST = 40
_WHOLE = ("BinaryExpr", "Function", "Ternary")


class TimeAgainstNumber(ValueError):
    pass


@lru_cache(maxsize=4096)
def made_safe(tree: str, types: tuple[tuple[str, pl.DataType], ...]) -> tuple[pl.Expr, ...]:
    """Expressions to add as columns, in order. The last gives the value."""
    rewriter = _Rewriter(pl.DataFrame(schema=dict(types)))
    last = _expression(rewriter.rewritten(json.loads(tree))[0])
    return (*rewriter.parts, last)


def _expression(node: Any) -> pl.Expr:
    return pl.Expr.deserialize(json.dumps(node).encode(), format="json")


class _Rewriter:
    def __init__(self, empty: pl.DataFrame) -> None:
        self.empty = empty
        self.parts: list[pl.Expr] = []

    def rewritten(self, node: Any) -> tuple[Any, int]:
        """The node, and how deep it is."""
        if not isinstance(node, list | dict) or (isinstance(node, dict) and "Literal" in node):
            return node, 0
        depth = 0
        for key in range(len(node)) if isinstance(node, list) else node:
            node[key], below = self.rewritten(node[key])
            depth = max(depth, below + 1)
        match node:
            case {"BinaryExpr": {"op": str(operator)} as pair}:
                pair["left"], pair["right"] = _operands(operator, [pair["left"], pair["right"]], self.empty)
            case {"Function": {"function": {"Sql": {"Binary": str(operator)}}} as call}:
                call["input"] = _operands(operator, call["input"], self.empty)
        if depth < _DEEPEST or not isinstance(node, dict) or node.keys().isdisjoint(_WHOLE):
            return node, depth
        name = f"\0part {len(self.parts)}"
        self.parts.append(_expression(node).alias(name))
        self.empty = self.empty.with_columns(self.parts[-1])
        return {"Column": name}, 0


def _operands(operator: str, nodes: list[Any], empty: pl.DataFrame) -> list[Any]:
    if operator not in _ARITHMETIC | COMPARISONS:
        return nodes
    operands = [_expression(node) for node in nodes]
    types = [empty.select(operand).to_series().dtype for operand in operands]
    if any(dtype.is_temporal() for dtype in types):
        if operator in COMPARISONS and not all(dtype.is_temporal() for dtype in types):
            raise TimeAgainstNumber
        return nodes
    if operator in COMPARISONS or not all(dtype.is_integer() or dtype == pl.Boolean for dtype in types):
        return nodes
    # A product of two amounts of money can pass even 64 bits.
    wide = pl.Float64 if operator.startswith("Mul") else pl.Int64
    return [json.loads(operand.cast(wide).meta.serialize(format="json")) for operand in operands]
