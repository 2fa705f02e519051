"""Checks of options' values, with errors that say what would do."""

import math
import numbers
from collections.abc import Sequence

from medcomp.errors import UsageError


def check_whole(name: str, value: object, lowest: int, highest: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not lowest <= int(value) <= highest
    ):
        end = "on" if highest == math.inf else f"to {highest}"
        raise UsageError(f"{name} must be a whole number from {lowest} {end}, not {value!r}")


def check_number(name: str, value: object, *, zero: bool = True) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise UsageError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf or not (zero or value):
        least = "at least" if zero else "above"
        raise UsageError(f"{name} must be finite and {least} zero, not {value}")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        *others, last = map(repr, choices)
        raise UsageError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")


def check_flag(name: str, value: object) -> None:
    if isinstance(value, str) or value not in (True, False):
        raise UsageError(f"{name} must be true or false, not {value!r}")
