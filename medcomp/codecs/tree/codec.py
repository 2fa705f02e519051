"""The `tree` codec's entry points."""

from functools import partial
from typing import Any

import numpy as np

from medcomp.codecs.bounded import coarsen
from medcomp.codecs.contract import Terms
from medcomp.codecs.parts import Shape, decode_in_parts, encode_in_parts
from medcomp.codecs.tree import TreeOptions
from medcomp.codecs.tree.decoder import decode_part
from medcomp.codecs.tree.encoder import encode_part
from medcomp.coding.kernel import Array
from medcomp.fields import Buffer
from medcomp.workers import Workers


def encode(volume: Array, options: TreeOptions, workers: Workers, terms: Terms) -> bytes:
    signed = volume.dtype.kind == "i"
    samples = coarsen(volume, options.max_error, terms.padding)
    return encode_in_parts(samples, partial(encode_part, signed=signed, options=options), workers)


def decode(data: Buffer, shape: Shape, dtype: np.dtype[Any], workers: Workers) -> Array:
    return decode_in_parts(data, shape, dtype, decode_part, workers)
