"""CSV in which text stays text when a spreadsheet opens it."""

import csv
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from medcomp.cli.output import printable

# Where the list separator is a semicolon, a cell may also start after one.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*['=+\-@\uff1d\uff0b\uff0d\uff20])")
_CHANGED_IF_A_NUMBER = re.compile(
    r"0\d+|\d{12,}"  # loses its zeros, or its last digits
    r"|\d+[.,](\d*0|\d{12,})|[\d.]+[eE][+-]?\d+"  # the same as a fraction, or a power of ten
    r"|\d{1,4}([-/:]\d{1,4}){1,2}|\d\d?\.\d\d?\.(\d\d){1,2}"  # a date or a time
)


def print_csv(columns: Sequence[str], records: Iterable[dict[str, Any]]) -> None:
    rows = [[_cell(record[column]) for column in columns] for record in records]
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
        if not all(str(cell).isascii() for row in rows for cell in row):
            sys.stdout.write("\ufeff")  # without it, Excel assumes the system's code page
    csv.writer(sys.stdout, lineterminator="\n").writerow(columns)
    csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if _CHANGED_IF_A_NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
