"""Workbooks and Parquet, through the libraries of the `tables` extra, and the formats that we do not read."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked.files.source import MAX_WHOLE_BYTES, Source

WORKBOOK = b"PK\x03\x04"
PARQUET = b"PAR1\x15"

_OTHER_FORMATS = {
    rb"ARROW1\0|FEA1\0|\xff{4}.{2}\0\0\x10\0": "a Feather or Arrow file. Save it as Parquet or CSV",
    rb".{257}ustar(\0| +\0)": "a tar archive. Unpack it",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it",
    rb"ORC[\0-\x08\x11]|ORC\n[\0-\x08]|Obj\x01": "an ORC or Avro file. Save it as Parquet or CSV",
    rb"\x93NUMPY|\x89HDF|\x80[\x04\x05]\x95": "a NumPy, HDF5 or pickle file. Save it as Parquet or CSV",
    rb"\xd0\xcf\x11\xe0": "an .xls or encrypted Office file. Save it as .xlsx with no password, or as CSV",
    rb"%PDF-|\{\\rtf": "a PDF or RTF document. Save the values as plain text",
    rb"SQLite format 3\0|PGDMP\x01": "an SQLite database or a PostgreSQL dump. Export the table as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in from zstdcat",
    rb"\xfd7zXZ\0": "compressed with xz. Pipe it in from xzcat",
    rb"BZh[1-9]1AY&SY": "compressed with bzip2. Pipe it in from bzcat",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Pipe it in from lz4cat",
}
# A formula's cell with no value. One whose result is empty text has the type `str` and an empty value.
_UNSAVED = re.compile(
    rb'<c( r="\w+")?(?![^<>]* t="str"[^<>]*><f[^<>]*>[^<>]*(?:</f>)?<v)[^<>]*>'
    rb"<f[^<>]*>[^<>]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>"
)


def refuse_other_formats(source: Source) -> None:
    """Raises UserError for a well-known format that nothing here reads."""
    for magic, what in _OTHER_FORMATS.items():
        if re.match(magic, source.peek(512), re.DOTALL):
            raise UserError(f"{source.name} is {what}.")


def sheet_rows(source: Source, sheet: str | None) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows of the named sheet, or of the only one that is not empty."""
    with _library(source.name, "workbook"):
        file = _with_errors_as_text(source)
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(file)
        sheets = (book.get_sheet_by_name(name) for name in book.sheet_names if sheet in (None, name))
        if len(filled := [each for each in sheets if each.height]) != 1:
            names = ", ".join(map(repr, book.sheet_names))
            raise UserError(f"{source.name}: choose a sheet that has values, with --sheet: {names:.300}.")
        for number, row in enumerate(filled[0].to_python(skip_empty_area=False), 1):
            # A workbook holds every number as a double. Past 15 digits it is shown as one, and so refused.
            cells = (int(c) if isinstance(c, float) and c.is_integer() and c < 1e15 else c for c in row)
            if any(texts := [str(cell).strip() for cell in cells]):
                yield number, texts


def _with_errors_as_text(source: Source) -> io.BytesIO:
    """Copies an .xlsx file with errors and unsaved formulas as text. calamine would read them as empty."""
    book, file = zipfile.ZipFile(io.BytesIO(source.read_whole())), io.BytesIO()
    if "xl/workbook.xml" not in book.namelist():
        raise UserError(f"{source.name} is a zip archive, not .xlsx. Unpack it, or save it as .xlsx or CSV.")
    if sum(member.file_size for member in book.infolist()) > MAX_WHOLE_BYTES:
        raise UserError(f"{source.name} unzips to over 1 GiB, the limit. Save the sheet as CSV.")
    with zipfile.ZipFile(file, "w") as copy:
        for name in set(book.namelist()):
            data = _UNSAVED.sub(rb'<c\1 t="str"><v>#UNSAVED!</v></c>', book.read(name))
            copy.writestr(name, re.sub(rb""" t=["']e["'](?=[^<>]{0,200}>)""", b' t="str"', data))
    return io.BytesIO(file.getvalue())


def parquet_records(name: str, data: bytes, keys: Collection[str] | None) -> Iterator[dict[str, Any]]:
    """Each row, with only these columns, or with all for None."""
    with _library(name, "Parquet file"):
        from pyarrow import BufferReader, parquet, types  # type: ignore[import-untyped]

        for batch in parquet.ParquetFile(BufferReader(data)).iter_batches(4096, columns=keys and list(keys)):
            # Python's datetime cannot hold the nanoseconds that pandas and Spark write.
            columns = [c.cast("string") if types.is_temporal(c.type) else c for c in batch.columns]
            yield from batch.from_arrays(columns, batch.schema.names).to_pylist()


@contextmanager
def _library(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        install = "pip install 'snowflaked[tables]'"
        raise UserError(f"{name} is a {kind}. To read it, run {install}. Or save it as CSV.") from None
    except UserError:
        raise
    except Exception as error:  # for a damaged file, the libraries raise many unrelated types
        raise UserError(f"{name} is not a readable {kind}: {str(error)!r:.200}. Save it as CSV.") from None
