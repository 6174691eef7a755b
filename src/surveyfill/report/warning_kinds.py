"""A long list of warnings, as a few kinds."""

import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

# Up to this many messages are all shown.
MOST_MESSAGES = 20
_MOST_KINDS = 20
# Two messages are of one kind if they share this much of the longer one's words.
_ALIKE = 0.6
_WORD = re.compile(r"\b[^\W\d]+\b")


@dataclass(frozen=True)
class Said:
    """One sentence, and the estimates or steps of which it is said."""

    subjects: Sequence[str]
    text: str


def by_kind(messages: Iterable[str]) -> tuple[list[list[str]], list[str]]:
    """Also the messages that came after the last kind. A message has no type, so its wording decides."""
    kinds, others = list[tuple[set[str], list[str]]](), list[str]()
    for message in messages:
        words = set(_WORD.findall(message))
        alike = (own for first, own in kinds if len(words & first) >= _ALIKE * max(len(words), len(first)))
        if kind := next(alike, None):
            kind.append(message)
        elif len(kinds) < _MOST_KINDS:
            kinds.append((words, [message]))
        else:
            others.append(message)
    return [own for _, own in kinds], others


def merged(warnings: Iterable[str], subjects: Container[str]) -> list[Said]:
    """Warnings that differ only in the subject that they start with become one."""
    texts: dict[str, list[str]] = {}
    for warning in warnings:
        subject, _, text = warning.partition(": ")
        if text and subject in subjects:
            texts.setdefault(text, []).append(subject)
        else:
            texts.setdefault(warning, [])
    return [Said(own, text) for text, own in texts.items()]


def folded(warnings: Sequence[str]) -> list[list[str]]:
    """Groups that are each shown by their first. Rare kinds come first, so that common ones hide none."""
    if len(warnings) <= MOST_MESSAGES:
        return [[warning] for warning in warnings]
    kinds, others = by_kind(warnings)
    alone = [[warning] for kind in kinds if len(kind) <= 3 for warning in kind]
    return [*alone, *([warning] for warning in others), *sorted((k for k in kinds if len(k) > 3), key=len)]
