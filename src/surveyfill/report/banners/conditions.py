"""A `where` or an `applies_when` in words, with labels for its variables and codes."""

from dataclasses import dataclass

from surveyfill.schemas.sql.parser import read
from surveyfill.schemas.sql.tree import OPPOSITES, Call, Name, Node, Value
from surveyfill.variables.labelling import Labels
from surveyfill.variables.levels import label

_COMPARED = {
    "Eq": "is",
    "NotEq": "is not",
    "Lt": "is under",
    "LtEq": "is at most",
    "Gt": "is over",
    "GtEq": "is at least",
}


@dataclass(frozen=True)
class ConditionWording:
    labels: Labels
    question: str  # the variable that the reader is looking at, whose label need not be said again

    def of(self, sql: str) -> str:
        """One that does more than compare variables with values is given as it was written."""
        return self._worded(read(sql), False, None) or sql

    def _worded(self, node: Node, is_denied: bool, within: str | None) -> str | None:
        """A NOT moves inwards by De Morgan's laws, which also hold where a value is blank."""
        match node:
            case Call("Not", (inner,)):
                return self._worded(inner, not is_denied, within)
            case Call("And" | "Or" as name, operands):
                word = "and" if (name == "And") != is_denied else "or"
                parts = [self._worded(each, is_denied, word) for each in operands]
                joined = f" {word} ".join(filter(None, parts))
                return None if None in parts else joined if within in (None, word) else f"({joined})"
            case Name(name):
                return f"{self._variable(name)} is {self._value(name, not is_denied)}"
            case Call("IsNull", (Name(name),)):
                return f"{self._variable(name)} is {'known' if is_denied else 'blank'}"
            case Call("In", (Name(name), Call("List", choices))):
                values = [
                    each.value for each in choices if isinstance(each, Value) and each.value is not None
                ]
                if len(values) == len(choices):
                    said = (" nor " if is_denied else " or ").join(self._value(name, each) for each in values)
                    denial = ("neither " if len(values) > 1 else "not ") * is_denied
                    return f"{self._variable(name)} is {denial}{said}"
            case Call(operator, (Name(name), Value(value))) if operator in _COMPARED and value is not None:
                said = self._value(name, value)
                # Labels have no order of their own, so the code says which way the comparison goes.
                if operator not in ("Eq", "NotEq") and label(value) in self.labels.values.get(name, {}):
                    said = f"{label(value)} ({said})"
                verb = _COMPARED[OPPOSITES[operator] if is_denied else operator]
                return f"{self._variable(name)} {verb} {said}"
        return None

    def _variable(self, name: str) -> str:
        if name == self.question:
            return "the answer"
        return f"“{self.labels.variables[name]}”" if name in self.labels.variables else name

    def _value(self, name: str, value: object) -> str:
        code = label(value)
        is_text = isinstance(value, str) or code in self.labels.values.get(name, {})
        return f"“{self.labels.value(name, code)}”" if is_text else code
