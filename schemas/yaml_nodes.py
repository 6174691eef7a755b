"""YAML 1.2 text as a tree of nodes.

libyaml reads a wide survey's spec some thirty times as fast as ruamel.yaml, but its syntax is that of YAML
1.1. So ruamel.yaml has the last word on any text that libyaml refuses, or might read in another way.
"""

import re
from contextlib import suppress
from typing import Any

import yaml

from surveyfill.errors import Fault, SpecError

TAG = "tag:yaml.org,2002:"
DEEPEST = 50
# What only YAML 1.1 takes for the end of a line or of an anchor's name; directives; and tags.
_DIALECT = (r"[\x85\u2028\u2029]", r"[&*][\w-]+[:?%@`]", r"%(?<![^\r\n]%)", r"!(?<!\w!)(?!=)")
_PLAIN = re.compile(
    r"(?P<null>~|null|Null|NULL|)|(?P<bool>true|True|TRUE|false|False|FALSE)|(?P<merge><<)"
    r"|(?P<int>[+-]?\d+)|(?P<float>[+-]?(?:\d+\.?\d*(?:[eE][+-]?\d+)?|\.\d+(?:[eE][+-]\d+)?))",
    re.ASCII,
)


def compose(text: str, file: str) -> Any:
    """The root, or None. A node has `id` (scalar, sequence or mapping), `tag`, `value` and `start_mark`."""
    if yaml.__with_libyaml__ and not any(re.search(sign, text) for sign in _DIALECT):
        with suppress(yaml.YAMLError, UnicodeError):
            return _by_libyaml(text)
    return _by_ruamel(text, file)


def _by_libyaml(text: str) -> Any:
    class Composer(yaml.CBaseLoader):  # type: ignore[misc]
        depth = 0

        def resolve(self, kind: type, value: str | None, implicit: Any) -> str:
            found = value is not None and implicit[0] and _PLAIN.fullmatch(value)
            return f"{TAG}{found.lastgroup if found else 'str'}"

        def descend_resolver(self, *_: object) -> None:
            self.depth += 1
            # The composer recurses in C, where too deep a text would end the process.
            if self.depth > 2 * DEEPEST:
                raise yaml.YAMLError

        def ascend_resolver(self) -> None:
            self.depth -= 1

    return yaml.compose(text, Composer)


def _by_ruamel(text: str, file: str) -> Any:
    from ruamel.yaml import YAML
    from ruamel.yaml.error import MarkedYAMLError, YAMLError

    try:
        return YAML(typ="safe", pure=True).compose(text)
    except (YAMLError, RecursionError, AssertionError) as error:
        marked = error if isinstance(error, MarkedYAMLError) and error.problem_mark else None
        cause = f"this is not valid YAML: {marked.problem}" if marked else "this is not valid YAML"
        remedy = (
            "Check the indentation (spaces, not tabs) and the brackets. Put quotes around a value that "
            "holds a colon or, within brackets, a comma."
        )
        line = marked.problem_mark.line + 1 if marked else None
        raise SpecError(Fault("", cause, remedy, file, line)) from None
