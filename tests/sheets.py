"""A workbook read from its XML, so that a test sees each cell's type and format."""

import re
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

_BUILT_IN = {0: "General", 3: "#,##0", 4: "#,##0.00", 9: "0%", 10: "0.00%"}


def unescaped(text):
    return re.sub("_x([0-9A-Fa-f]{4})_", lambda found: chr(int(found[1], 16)), text)


@dataclass
class ReadSheet:
    xml: ElementTree.Element
    rows: list  # of lists of texts, numbers and None
    patterns: dict  # by row and column
    bold: set
    tables: list

    def all(self, tag):
        return self.xml.findall(f".//{{*}}{tag}")

    def at(self, label):
        return next(at for at, row in enumerate(self.rows) if row and row[0] == label)

    def row(self, label):
        return self.rows[self.at(label)][1:]

    @property
    def text(self):
        return "\n".join(cell for row in self.rows for cell in row if isinstance(cell, str))


def place(reference):
    letters, row = re.fullmatch(r"([A-Z]+)(\d+)", reference).groups()
    return int(row) - 1, sum(26**at * (ord(c) - 64) for at, c in enumerate(reversed(letters))) - 1


def read_sheets(path):
    """By name. Every part must be sound XML."""
    with zipfile.ZipFile(path) as file:
        parts = {name: ElementTree.fromstring(file.read(name)) for name in file.namelist()}
    texts = [unescaped("".join(each.itertext())) for each in parts["xl/sharedStrings.xml"]]
    styles = parts["xl/styles.xml"]
    codes = _BUILT_IN | {int(f.get("numFmtId")): f.get("formatCode") for f in styles.findall(".//{*}numFmt")}
    sheets = {}
    for number, entry in enumerate(parts["xl/workbook.xml"].find("{*}sheets"), start=1):
        related = parts.get(f"xl/worksheets/_rels/sheet{number}.xml.rels", [])
        tables = [parts[each.get("Target").replace("..", "xl")] for each in related]
        sheet = ReadSheet(parts[f"xl/worksheets/sheet{number}.xml"], [], {}, set(), tables)
        for cell in sheet.all("c"):
            (row, column), value = place(cell.get("r")), cell.findtext("{*}v")
            sheet.rows += [[] for _ in range(row + 1 - len(sheet.rows))]
            sheet.rows[row] += [None] * (column - len(sheet.rows[row]))
            sheet.rows[row].append(value and (texts[int(value)] if cell.get("t") == "s" else float(value)))
            style = styles.find("{*}cellXfs")[int(cell.get("s", 0))]
            sheet.patterns[row, column] = codes[int(style.get("numFmtId"))]
            if styles.find("{*}fonts")[int(style.get("fontId"))].find("{*}b") is not None:
                sheet.bold.add((row, column))
        sheets[entry.get("name")] = sheet
    return sheets
