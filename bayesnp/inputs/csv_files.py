"""Delimited text files, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter

import pandas as pd

from bayesnp.errors import InputError, warn
from bayesnp.inputs.lines import Line

_DELIMITERS = ",;\t|"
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
    marks = {
        codecs.BOM_UTF8: "utf-8-sig",
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    marked = [name for mark, name in marks.items() if raw.startswith(mark)]
    for encoding in marked[:1] or ([given] if given else ["utf-8", "cp1252"]):
        try:
            content = raw.decode(encoding)
        except UnicodeError:
            if encoding.startswith("utf-8") and (marked or given):
                _refuse_mixed(path, raw)
            continue
        except LookupError:
            raise InputError(f"--encoding {given} is unknown. Give one {_SUCH_AS}.") from None
        if "\0" not in content:
            if encoding == "cp1252" and not given:
                _refuse_mixed(path, raw)
                warn(
                    f"{path} is not UTF-8, and is read as Windows-1252. If its labels are garbled, "
                    f"name its --encoding, {_SUCH_AS}."
                )
            return unicodedata.normalize("NFC", content)  # an accent may be a character of its own
    raise InputError(
        f"{path} is not text in {given or 'a known encoding'}. Name its --encoding, {_SUCH_AS}, "
        "or save it as CSV in UTF-8."
    )


def _refuse_mixed(path: str, raw: bytes) -> None:
    """Refuse UTF-8 that has a few invalid bytes, which Windows-1252 would garble throughout."""
    content = raw.decode(errors="replace")
    stray = content.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", content)) > 3 * stray:
        line = content.count("\n", 0, content.index("\ufffd")) + 1
        raise InputError(
            f"{path} is UTF-8 but for bytes in line {line}. Type that line again, or name another "
            "--encoding."
        )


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
    """The delimiter that gives the most lines the same number of cells."""

    def score(delimiter: str) -> tuple[int, bool]:
        lines = _split(content[:50_000], delimiter)
        widths = Counter(len(row) for _, row in lines if len(row) > 1)
        # Decimal commas can make commas look as regular as the real delimiter.
        return max(widths.values(), default=0), delimiter != ","

    best = max(_DELIMITERS, key=score)
    regular = 2 * score(best)[0] > sum(bool(line) for line in content[:50_000].splitlines())
    first = content.lstrip().partition("\n")[0]
    return best if regular or best in first else ","
