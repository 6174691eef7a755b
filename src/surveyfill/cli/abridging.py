"""What the terminal shows of a long list of messages."""

import re
from collections.abc import Iterator, Sequence

from surveyfill.errors import counted

# Up to this many messages are all shown.
MOST_MESSAGES = 20
_EXAMPLES, _MOST_KINDS = 2, 20
# Two messages are of one kind if they share this much of the longer one's words.
_ALIKE = 0.6
_WORD = re.compile(r"\b[^\W\d]+\b")


def abridged(messages: Sequence[str], noun: str, rest: str) -> Iterator[str]:
    """The first messages of each kind, so that a common kind hides no rare one. `rest` says where all are."""
    if len(messages) <= MOST_MESSAGES:
        yield from messages
        return
    kinds, others = _by_kind(messages)
    shown = 0
    for kind in kinds:
        examples = kind if len(kind) <= _EXAMPLES + 1 else kind[:_EXAMPLES]
        shown += len(examples)
        yield from examples
        if more := len(kind) - len(examples):
            yield f"  … and {more:,} more like these"
    if others:
        yield f"… and {counted(others, f'{noun} of another kind', f'{noun}s of other kinds')}"
    if shown < len(messages):
        yield f"All {counted(len(messages), noun)} are {rest}."


def _by_kind(messages: Sequence[str]) -> tuple[list[list[str]], int]:
    """Also the number that came after the last kind. A message has no type, so its wording decides."""
    kinds, others = list[tuple[set[str], list[str]]](), 0
    for message in messages:
        words = set(_WORD.findall(message))
        alike = (own for first, own in kinds if len(words & first) >= _ALIKE * max(len(words), len(first)))
        if kind := next(alike, None):
            kind.append(message)
        elif len(kinds) < _MOST_KINDS:
            kinds.append((words, [message]))
        else:
            others += 1
    return [own for _, own in kinds], others
