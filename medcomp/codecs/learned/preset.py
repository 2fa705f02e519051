"""What sets one learned codec apart from another."""

from typing import NamedTuple, TypeAlias

# How many of the nearest neighbours are read: in the sample's own slice, then in each reference.
Reach: TypeAlias = tuple[int, ...]


class Preset(NamedTuple):
    """All but `classes` and `one_part` is part of the format."""

    name: str
    refit_reach: Reach
    tracker_reach: Reach
    ring_ends: tuple[Reach, ...]  # [slice, ring]: residual sizes are averaged in these rings
    residual_reach: Reach
    value_reach: Reach
    slopes: int  # differences within the first reference
    hidden: tuple[int, ...]  # each layer's units
    shortcut: bool  # whether the outputs read every layer, not only the last
    lessons: tuple[int, int]  # of 256 vectors, how many the refit and the network learn from
    batch: int  # lanes between two updates of the network
    rate: tuple[float, float]  # the lasting learning rate, and what is added to it at first
    classes: int  # filters of the first stage; the model learns what more of them would
    one_part: int  # samples up to which a volume is not cut for two threads
    known_answer: str  # see selftest.py
