"""What a codec is. This module and each codec's options load without numpy, to keep --help fast."""

from __future__ import annotations

import dataclasses
import importlib
from typing import TYPE_CHECKING, Any, Protocol, cast

from medcomp.errors import UsageError

if TYPE_CHECKING:
    import numpy as np

    from medcomp.codecs.parts import Shape
    from medcomp.coding.kernel import Array
    from medcomp.fields import Buffer
    from medcomp.workers import Workers


class Implementation(Protocol):
    """A module that codes non-empty 3-D arrays of 8- or 16-bit integers in native order."""

    def encode(self, volume: Array, options: Any, workers: Workers) -> bytes: ...

    def decode(self, data: Buffer, shape: Shape, dtype: np.dtype[Any], workers: Workers) -> Array:
        """Raises `DamagedError` rather than crash or hang, whatever `data` holds."""


@dataclasses.dataclass(frozen=True)
class Codec:
    name: str
    id: int  # stored in streams and packs, so never reused
    version: int
    options: type  # a frozen dataclass; each field's metadata has its "help"
    module: str

    def load(self) -> Implementation:
        return cast("Implementation", importlib.import_module(self.module))

    def parse_options(self, given: dict[str, Any]) -> Any:
        known = [field.name for field in dataclasses.fields(self.options)]
        for name in given.keys() - known:
            raise UsageError(f"codec {self.name} has no option {name!r}; it has {', '.join(known)}")
        return self.options(**given)
