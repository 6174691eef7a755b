"""One table, saved in each format by libraries other than surveyfill."""

import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pyreadstat
import xlsxwriter


def workbook(path, **sheets):
    """Each sheet is a list of rows."""
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


def zipped(content, names=("data.csv",)):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _packed(pack):
    return lambda frame, path: path.write_bytes(pack(frame.write_csv().encode()))


WRITERS = {
    "csv": lambda frame, path: frame.write_csv(path),
    "parquet": lambda frame, path: frame.write_parquet(path),
    "xlsx": lambda frame, path: workbook(path, data=[frame.columns, *frame.rows()]),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, path: pyreadstat.write_dta(frame, path, version=10),
    "xpt": pyreadstat.write_xport,
    "xpt 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "gz": _packed(lambda content: gzip.compress(content, mtime=0)),
    "bz2": _packed(bz2.compress),
    "xz": _packed(lzma.compress),
    "zst": _packed(lambda content: pa.compress(content, "zstd", asbytes=True)),
    "zip": _packed(zipped),
}
