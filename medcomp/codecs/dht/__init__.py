"""The `dht` codec: a Hartley transform with tables from a genetic algorithm. See docs/dht.md."""

import numbers
import os
from dataclasses import dataclass, field

from medcomp.codecs.targets import check_target
from medcomp.errors import UsageError

CLASSES = ("smooth", "horizontal", "vertical", "textured")
CLASS_COUNT = len(CLASSES)


@dataclass(frozen=True, kw_only=True)
class DhtOptions:
    psnr: float | None = field(
        default=None, metadata={"help": "Lossy: the least PSNR of the result, in dB."}
    )
    ratio: float | None = field(
        default=None, metadata={"help": "Lossy: the least ratio of sample bytes to stream bytes."}
    )
    tables: str | os.PathLike[str] = field(
        default="ga",
        metadata={"help": "Quantisation tables: ga, flat, or a file from `medcomp train`."},
    )
    seed: int = field(default=0, metadata={"help": "Starts the random search."})

    def __post_init__(self) -> None:
        check_target("dht", self.psnr, self.ratio)
        if not isinstance(self.tables, str | os.PathLike):
            raise UsageError(f"tables must be 'ga', 'flat' or a file's path, not {self.tables!r}")
        if self.tables not in ("ga", "flat") and not os.path.isfile(self.tables):
            raise UsageError(f"tables must be 'ga', 'flat' or a file, and {self.tables} is none")
        if not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise UsageError(f"seed must be a whole number from 0 on, not {self.seed!r}")
