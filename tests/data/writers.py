"""Functions from a frame to the bytes of a file, one a format."""

import io
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import openpyxl
import pyreadstat


def by_pandas(method, frame, **options):
    getattr(frame, method)(file := io.BytesIO(), **options)
    return file.getvalue()


def by_pyreadstat(function, frame, **options):
    with tempfile.TemporaryDirectory() as folder:
        getattr(pyreadstat, function)(frame, f"{folder}/file", **options)
        return Path(folder, "file").read_bytes()


def workbook(edit=lambda book: None, **sheets):
    """An Excel file with these rows on each sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    edit(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def open_document(rows):
    """The least that makes an .ods file."""

    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        return f'<table:table-cell office:value-type="float" office:value="{value}">'

    cells = ("".join(f"{cell(value)}</table:table-cell>" for value in row) for row in rows)
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<office:body><table:table table:name="Data">{body}</table:table>'
            "</office:body>",
        }
    )


stata = partial(by_pandas, "to_stata", write_index=False)

FORMATS = {
    "csv": partial(by_pandas, "to_csv", index=False),
    "tsv": partial(by_pandas, "to_csv", index=False, sep="\t"),
    "xlsx": partial(by_pandas, "to_excel", index=False, engine="openpyxl"),
    "stata 10": partial(stata, version=114),
    "stata 13": partial(stata, version=117),
    "stata 14": partial(stata, version=118),
    "stata 15, big-endian": partial(stata, version=119, byteorder=">"),
    "sas transport 5": partial(by_pyreadstat, "write_xport", file_format_version=5),
    "sas transport 8": partial(by_pyreadstat, "write_xport", file_format_version=8),
    "spss": partial(by_pyreadstat, "write_sav"),
    "spss, compressed": partial(by_pyreadstat, "write_sav", compress=True),
    "parquet": partial(by_pandas, "to_parquet"),
    "feather": partial(by_pandas, "to_feather"),
}
