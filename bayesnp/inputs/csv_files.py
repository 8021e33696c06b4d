"""Delimited text files, as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from typing import Any

import charset_normalizer
import clevercsv
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.lines import Line

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_DELIMITERS = [",", ";", "\t", "|"]
_SAMPLE_SIZE, _SAMPLE_LINES = 200_000, 50
_SUCH_AS = "such as cp1251, gbk, cp949 or shift_jis"


def read_lines(path: str, raw: bytes, encoding: str | None = None) -> list[Line]:
    content = _decode(path, raw, encoding)
    try:
        # An unclosed quote would swallow the rest of the file, and this last line with it.
        *lines, (number, last) = _split(f"{content}\n.", _delimiter(content))
        if last != ["."]:
            raise csv.Error(f"a quote in line {number} is never closed")
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}. Check its quotes.") from error
    return lines


def to_text(table: pd.DataFrame, *, index: bool = False) -> str:
    """The table as CSV, with a quote before any text that a spreadsheet would run as a formula."""

    def guard(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"[=+\-@\t\r](?![\d.]+$)", cell)
        return f"'{cell}" if risky else cell

    guarded = table.apply(lambda column: column if column.dtype.kind == "f" else column.map(guard))
    return guarded.rename(index=guard, columns=guard).to_csv(index=index, lineterminator="\n")


def _decode(path: str, raw: bytes, given: str | None) -> str:
    """The file's text, in the `given` encoding or else the first of `_ENCODINGS` that fits it."""
    try:
        content = raw.decode(given) if given else _in_usual_encoding(path, raw)
    except LookupError:
        raise InputError(f"--encoding {given} is unknown. Give one {_SUCH_AS}.") from None
    except UnicodeError:
        content = None
    if content is None or "\0" in content:
        raise InputError(
            f"{path} is not text in {given or 'a known encoding'}. Name its --encoding, "
            f"{_SUCH_AS}, or save it as CSV in UTF-8."
        )
    # An accent may be a character of its own.
    return unicodedata.normalize("NFC", content.removeprefix("\ufeff"))


def _in_usual_encoding(path: str, raw: bytes) -> str | None:
    # A table's symbols and codes are not prose, so the library's test for garbled text is off.
    no_scoring: Any = {"threshold": math.inf, "steps": 1, "chunk_size": 1}
    match = charset_normalizer.from_bytes(
        raw, cp_isolation=_ENCODINGS, preemptive_behaviour=False, **no_scoring
    ).best()
    if match is None:
        return None
    if match.encoding == "cp1252" and "\0" not in (content := str(match)):
        words = dict.fromkeys(re.findall(r"\w*[^\x00-\x7f]+\w*", content))
        warn(
            f"{path} is not UTF-8, and is read as Windows-1252, which gives {listing(words)}. If "
            f"that is garbled, name its --encoding, {_SUCH_AS}, or save it again as UTF-8."
        )
    return str(match)


def _split(content: str, delimiter: str) -> list[Line]:
    """Each record's first line number and trimmed cells."""
    reader = csv.reader(
        io.StringIO(content, newline=""), delimiter=delimiter, skipinitialspace=True
    )
    lines, number = [], 1
    for row in reader:
        lines.append((number, [cell.strip() for cell in row]))
        number = reader.line_num + 1
    return lines


def _delimiter(content: str) -> str:
    sample = "".join(content[:_SAMPLE_SIZE].splitlines(keepends=True)[:_SAMPLE_LINES])
    dialect = clevercsv.Detector().detect(sample, delimiters=_DELIMITERS)
    return (dialect and dialect.delimiter) or ","
