"""What the terminal shows of a long list of messages."""

from collections.abc import Iterator, Sequence

from surveyfill.errors import counted
from surveyfill.report.warning_kinds import MOST_MESSAGES, by_kind

_EXAMPLES = 2


def abridged(messages: Sequence[str], noun: str, rest: str) -> Iterator[str]:
    """The first messages of each kind, so that a common kind hides no rare one. `rest` says where all are."""
    if len(messages) <= MOST_MESSAGES:
        yield from messages
        return
    kinds, others = by_kind(messages)
    shown = 0
    for kind in kinds:
        examples = kind if len(kind) <= _EXAMPLES + 1 else kind[:_EXAMPLES]
        shown += len(examples)
        yield from examples
        if more := len(kind) - len(examples):
            yield f"  … and {more:,} more like these"
    if others:
        yield f"… and {counted(len(others), f'{noun} of another kind', f'{noun}s of other kinds')}"
    if shown < len(messages):
        yield f"All {counted(len(messages), noun)} are {rest}."
