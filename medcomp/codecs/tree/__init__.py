"""The `tree` codec: DPCM, adaptive coding trees and run-length coding. See docs/tree.md."""

from dataclasses import dataclass, field
from typing import Literal

from medcomp.codecs.targets import MAX_ERROR_HELP, check_max_error
from medcomp.errors import UsageError


@dataclass(frozen=True, kw_only=True)
class TreeOptions:
    predictor: Literal["fitted", "med"] = field(
        default="fitted",
        metadata={"help": "Filters fitted to the input, or the fixed predictor of JPEG-LS."},
    )
    inter_slice: bool = field(default=True, metadata={"help": "Predict from earlier slices too."})
    max_error: int = field(default=0, metadata={"help": MAX_ERROR_HELP})

    def __post_init__(self) -> None:
        if self.predictor not in ("fitted", "med"):
            raise UsageError(f"predictor must be 'fitted' or 'med', not {self.predictor!r}")
        if self.inter_slice not in (True, False):
            raise UsageError(f"inter_slice must be True or False, not {self.inter_slice!r}")
        check_max_error(self.max_error)
