"""Codes a volume with one of the presets."""

from typing import Any

import numpy as np

from medcomp.codecs.bounded import coarsen
from medcomp.codecs.contract import Terms
from medcomp.codecs.learned import LearnedOptions, part
from medcomp.codecs.learned.preset import Preset
from medcomp.codecs.learned.selftest import require_known_answer
from medcomp.codecs.parts import Box, Shape, decode_in_parts, encode_in_parts
from medcomp.coding.kernel import Array
from medcomp.coding.scratch import Scratch
from medcomp.fields import Buffer
from medcomp.workers import Workers


def encode(
    preset: Preset, volume: Array, options: LearnedOptions, workers: Workers, terms: Terms
) -> bytes:
    def encode_part(words: Array, box: Box, scratch: Scratch) -> bytes:
        require_known_answer(preset)
        network, signed = part.start_network(preset, scratch), volume.dtype.kind == "i"
        return part.encode_part(preset, network, words, box, scratch, signed=signed)

    samples = coarsen(volume, options.max_error, terms.padding)
    return encode_in_parts(samples, encode_part, workers, preset.one_part)


def decode(
    preset: Preset, data: Buffer, shape: Shape, dtype: np.dtype[Any], workers: Workers
) -> Array:
    def decode_part(coded: Buffer, words: Array, box: Box, scratch: Scratch) -> None:
        require_known_answer(preset)  # or a sound stream would be called damaged
        part.decode_part(preset, coded, words, box, scratch)

    return decode_in_parts(data, shape, dtype, decode_part, workers)
