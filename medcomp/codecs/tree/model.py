"""All that a decoder needs before a part's first sample, and its stored form."""

from dataclasses import dataclass

import numpy as np

from medcomp import fields
from medcomp.codecs.tree.contexts import CUES, LEVELS, STATES
from medcomp.codecs.tree.forest import MAX_TREES, Forest
from medcomp.codecs.tree.symbols import SYMBOLS
from medcomp.coding.dpcm.fit import MAX_CLASSES
from medcomp.coding.dpcm.palette import WORDS, Palette
from medcomp.coding.dpcm.sheet import Layout
from medcomp.coding.dpcm.taps import TAPS
from medcomp.coding.kernel import Array
from medcomp.coding.prefix import MAX_CODE_BITS
from medcomp.coding.tables import TableReader, TableWriter
from medcomp.errors import DamagedError


@dataclass(frozen=True)
class Model:
    palette: Palette
    references: Array  # [slice, 2]: distances back
    filters: Array  # [class, tap]
    scales: Array  # [class, cue]
    classes: Array  # [slice, block row, block column]
    forest: Forest

    def to_bytes(self) -> bytes:
        class_count, tree_count = len(self.filters), len(self.forest.lengths)
        tables = TableWriter()
        self.palette.write(tables)
        tables.numbers(np.diff(self.references, axis=0, prepend=0).T)
        tables.numbers(self.filters)
        tables.numbers(self.scales)
        tables.labels(self.classes.reshape(-1, self.classes.shape[2]), class_count)
        tables.labels(self.forest.tree_of.reshape(STATES, LEVELS), tree_count)
        tables.labels(self.forest.lengths, MAX_CODE_BITS + 1)
        counts = fields.numbers(len(self.palette.runs), class_count, tree_count)
        return counts + fields.block(tables.finish())

    @classmethod
    def read(cls, reader: fields.FieldReader, layout: Layout) -> "Model":
        run_count, class_count = reader.number(1, WORDS), reader.number(1, MAX_CLASSES)
        tree_count = reader.number(1, MAX_TREES)
        tables = TableReader(reader.block())
        slices, down, across = layout.blocks
        palette = Palette.read(tables, run_count)
        references = tables.numbers((2, slices)).T.cumsum(axis=0, dtype=np.int64)
        first, second = references.T
        if ((references < 0) | (references > np.arange(slices)[:, None])).any() or (
            (first > 0) != (second > 0)
        ).any():
            raise DamagedError("a slice refers to one that does not precede it")
        filters = tables.numbers((class_count, TAPS))
        scales = tables.numbers((class_count, CUES))
        classes = tables.labels((slices * down, across), class_count).reshape(layout.blocks)
        tree_of = tables.labels((STATES, LEVELS), tree_count).ravel()
        lengths = tables.labels((tree_count, SYMBOLS), MAX_CODE_BITS + 1)
        return cls(palette, references, filters, scales, classes, Forest(tree_of, lengths))
