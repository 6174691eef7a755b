"""The parts of the manual that programs write. Each lies between <!-- NAME --> and <!-- /NAME -->."""

from collections.abc import Iterable, Mapping
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [[cell.replace("|", "\\|") for cell in row] for row in (header, *rows)]
    first, *rest = ("| " + " | ".join(line) + " |" for line in lines)
    return "\n".join([first, "|---" * len(lines[0]) + "|", *rest])


def filled(page: str, sections: Mapping[str, str]) -> str:
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, content in sections.items():
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        text = f"{text[: text.index(start)]}{start}\n{content}\n{text[text.index(end) :]}"
    return text


def write(page: str, sections: Mapping[str, str]) -> None:
    (DOCS / page).write_text(filled(page, sections), encoding="utf-8")
