"""The `psnr=`, `ratio=` and `max_error=` targets, and the search for a setting that meets one.

It loads without numpy, since options use it.
"""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

from medcomp.errors import UsageError

MAX_ERROR_HELP = "Lossy if above 0: the most by which any sample may be off."

_WIDEST = 65535
_PATIENCE = 3  # guesses before the search takes longer strides, or halves what is left


def check_target(codec: str, psnr: object, ratio: object) -> None:
    if (psnr is None) == (ratio is None):
        raise UsageError(f"codec {codec} needs one target: either psnr or ratio")
    name, value = ("psnr", psnr) if ratio is None else ("ratio", ratio)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise UsageError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be finite and above zero, not {value}")


def check_max_error(value: object) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not 0 <= int(value) <= _WIDEST
    ):
        raise UsageError(f"max_error must be a whole number from 0 to {_WIDEST}, not {value!r}")


class Dial(NamedTuple):
    """A whole-number setting, and how a cost such as bytes or error responds to it."""

    lowest: int
    highest: int
    slope: float  # roughly how the cost's logarithm changes with each unit; never zero

    def clamp(self, setting: float) -> int:
        return round(min(max(setting, self.lowest), self.highest))


def search(cost_at: Callable[[int], float], dial: Dial, guess: int, low: float, high: float) -> int:
    """A setting whose cost is from `low` to `high`, in few calls.

    Failing that, it is the setting found that is nearest below `low`, or else the dial's cheap end.
    Costs need to be only roughly monotonic.
    """
    rising = 1 if dial.slope > 0 else -1
    ends = [dial.lowest - 1, dial.highest + 1][::rising]  # known to be too cheap, and too dear
    aim, slope = _log((low + high) / 2), dial.slope
    setting, tried = dial.clamp(guess), dict[int, float]()
    while True:
        cost = cost_at(setting)
        if low <= cost <= high:
            return setting
        if tried:
            before = next(reversed(tried))
            measured = (_log(cost) - _log(tried[before])) / (setting - before)
            slope = dial.slope * min(max(measured / dial.slope, 0.1), 4)
        tried[setting], ends[int(cost > high)] = cost, setting
        if abs(ends[0] - ends[1]) == 1:
            cheap = [found for found in tried if tried[found] < low]
            return max(cheap, key=lambda found: (tried[found], rising * found), default=setting)
        stride = max(abs((aim - _log(cost)) / slope), 1) * (rising if cost < low else -rising)
        overdue = len(tried) - _PATIENCE
        bracketed = all(end in tried for end in ends)
        wish = setting + stride * 2 ** max(0 if bracketed else overdue, 0)
        if bracketed and (overdue > 0 or not min(ends) < wish < max(ends)):
            wish = sum(ends) / 2
        setting = Dial(min(ends) + 1, max(ends) - 1, slope).clamp(wish)


def _log(cost: float) -> float:
    return math.log(max(cost, 1e-3))
