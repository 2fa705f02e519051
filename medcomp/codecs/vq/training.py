"""From pictures to a codebook."""

import math
from collections.abc import Iterable

import numpy as np

from medcomp.codecs.vq import SIDE, VqOptions
from medcomp.codecs.vq.codebook import STEP_UNIT, Codebook
from medcomp.codecs.vq.lbg import train_lbg
from medcomp.codecs.vq.nearest import partition
from medcomp.codecs.vq.som import train_som
from medcomp.codecs.vq.spaces import space_for
from medcomp.codecs.vq.tabu import Blocks, train_tabu
from medcomp.coding.blocks import cut_blocks
from medcomp.coding.kernel import Array

TRAINING_BLOCKS = 1 << 16

_STEP_PER_RMSE = 0.25  # of stored codewords; it costs 0.02 dB
_FINEST_STEP = 2  # which still rounds to the samples


def sample_blocks(volume: Array, most: int, seed: int) -> Array:
    """A picture of whole rows of blocks, in short runs from all over the volume."""
    height, width = volume.shape[1:]
    band = min(8 * SIDE, height)
    tops = [(z, min(y, height - band)) for z in range(len(volume)) for y in range(0, height, band)]
    count = max(most * SIDE * SIDE // (band * width), 1)
    if count >= len(tops):
        parts: Iterable[Array] = volume
    else:
        chosen = np.sort(np.random.default_rng(seed).choice(len(tops), count, replace=False))
        parts = (volume[z, y : y + band] for z, y in np.array(tops)[chosen])
    return np.concatenate([cut_blocks(part, SIDE) for part in parts])


def train(blocks: Array, options: VqOptions, size: int, origin: int) -> Codebook:
    """`blocks` is [row, column, sample], counted from `origin`."""
    space, random = space_for(options), np.random.default_rng(options.seed)
    vectors = (blocks.reshape(-1, blocks.shape[-1]) @ space.basis.T).astype(np.float32)
    _, firsts = np.unique(vectors @ random.random(vectors.shape[1]), return_index=True)
    if len(firsts) <= size:
        words = vectors[firsts]
    elif options.trainer == "tabu":
        words = train_tabu(Blocks(vectors, blocks.shape[1], space.basis), size, random)
    else:
        words = (train_som if options.trainer == "som" else train_lbg)(vectors, size, random)
    rmse = math.sqrt(partition(vectors, words).error / blocks.size)
    step = max(round(STEP_UNIT * _STEP_PER_RMSE * rmse), _FINEST_STEP)
    counts = np.rint(words * (STEP_UNIT / step)).astype(np.int32)
    return Codebook(space, origin, step, counts[np.argsort(counts[:, 0], kind="stable")])
