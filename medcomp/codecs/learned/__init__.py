"""The `learned` codecs: DPCM, then a network that learns while it codes. See docs/learned.md."""

from dataclasses import dataclass, field

from medcomp.errors import UsageError


@dataclass(frozen=True, kw_only=True)
class LearnedOptions:
    max_error: int = field(default=0, metadata={"help": "Largest error in a sample; only 0."})

    def __post_init__(self) -> None:
        if self.max_error != 0:
            raise UsageError(f"max_error must be 0, not {self.max_error!r}")
