"""Column names that a format can hold."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Naming:
    longest: int
    reserved: str  # a pattern
    minds_case: bool = False

    def map(self, names: Sequence[str], first: Sequence[str]) -> dict[str, str]:
        """A name that fits is kept. Where two clash, one of `first` keeps its own."""
        key = str if self.minds_case else str.lower
        mapped: dict[str, str] = {}
        taken: set[str] = set()
        own = set(first)
        for name in sorted(names, key=lambda name: (name not in own, self._legal(name) != name)):
            stem, number = self._legal(name), 1
            mapped[name] = stem
            while key(mapped[name]) in taken:
                number += 1
                mapped[name] = f"{stem[: self.longest - len(str(number)) - 1]}_{number}"
            taken.add(key(mapped[name]))
        return {name: mapped[name] for name in names}

    def _legal(self, name: str) -> str:
        bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", bare)
        if not plain[:1].isalpha() or re.fullmatch(self.reserved, self._fitted(plain)):
            plain = f"v_{plain.lstrip('_')}"
        return self._fitted(plain)

    def _fitted(self, name: str) -> str:
        return name[: self.longest].rstrip("_")


# ReadStat refuses any name that starts as a string type does, such as str1_name.
STATA = Naming(32, r"alias|byte|double|float|if|in|int|long|str\d.*|strL|using|with", minds_case=True)
SPSS = Naming(64, r"(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with")
SAS = Naming(32, r"(?!)")
