"""How pages write numbers, times and text that came from files."""

import math
import re
from datetime import UTC, datetime

# Control codes, the marks that reorder text, and surrogates, which stand for undecodable bytes.
_UNSHOWABLE = re.compile("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LONGEST = 400
_UNITS = "kB", "MB", "GB", "TB", "PB"


def showable(text: str) -> str:
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[-_LONGEST // 2 :]}"
    return _UNSHOWABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def number(value: float) -> str:
    return f"{value:,}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def size(count: int) -> str:
    """To three digits."""
    for power, unit in enumerate(_UNITS, 1):
        if 1000 <= count < 999.5 * 1000**power:
            return f"{count / 1000**power:.3g}\xa0{unit}"
    return plural(count, "byte")


def ratio(value: float | None) -> str:
    return f"{value:,.{2 if value < 10 else 1}f}:1" if value else "-"


def decibels(psnr: float) -> str:
    return "exact" if psnr == math.inf else f"{psnr:.2f}\xa0dB"


def moment(time: datetime | None) -> str:
    if time is None:
        return "-"
    try:
        return f"{time.astimezone(UTC):%Y-%m-%d\xa0%H:%M}"
    except (OverflowError, ValueError):
        return "-"
