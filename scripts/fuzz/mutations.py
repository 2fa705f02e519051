"""Ways to change bytes, varints and decoded documents. Most changes fall near the start."""

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from random import Random
from typing import Any

import msgspec

from medcomp import fields

_EDGES = [(1 << bits) + step for bits in (0, 1, 7, 8, 15, 16, 25, 31, 32, 63) for step in (-1, 0)]
_FLOATS = [0.0, -1.0, 1e-320, 1e300, math.inf, -math.inf, math.nan]


def odd_number(chance: Random, usual: int = 0) -> int:
    """From zero to 2**63."""
    near = [usual + 1, usual - 1, 2 * usual, usual // 2, chance.randrange(40)]
    return min(abs(chance.choice(near if chance.random() < 0.6 else _EDGES)), 1 << 63)


def mutate_bytes(chance: Random, data: bytes, start: int = 0) -> bytes:
    """The bytes before `start` stay."""
    mutant = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 3])):
        at = start + int(chance.random() ** chance.choice([1, 3]) * max(len(mutant) - start, 0))
        length = chance.choice([1, 2, 4, 8, 1 + chance.randrange(200)])
        kind, old = chance.random(), mutant[at : at + length]
        if kind < 0.45:
            byte = old[0] if old else 0
            options = [odd_number(chance, byte) & 0xFF, byte ^ 1 << chance.randrange(8)]
            mutant[at : at + 1] = [chance.choice([*options, chance.randrange(256)])]
        elif kind < 0.65:
            word = odd_number(chance).to_bytes(8, "little")[: chance.choice([2, 4, 8])]
            mutant[at : at + len(word)] = word[:: chance.choice([1, -1])]
        elif kind < 0.72:
            mutant[at : at + chance.randint(1, 3)] = fields.numbers(odd_number(chance))
        elif kind < 0.85:
            fills = [bytes(len(old)), b"\xff" * len(old), chance.randbytes(len(old))]
            mutant[at : at + length] = chance.choice(fills)
        elif kind < 0.95:
            mutant[at : at + length] = old * chance.choice([0, 2, 50])
        else:
            del mutant[at:]
    return bytes(mutant)


def mutate_tree(chance: Random, tree: Any, names: Sequence[bytes | str] = ()) -> Any:
    """Change a few values in nested lists and dicts. Only `names` can be paths that lead away."""
    root = [copy.deepcopy(tree)]
    for _ in range(chance.choice([1, 1, 2, 3])):
        holder, key = chance.choice(list(_places(root)))
        holder[key] = _changed(chance, holder[key], names)
    return root[0]


def mutate_msgpack(chance: Random, data: bytes, names: Sequence[bytes] = ()) -> bytes:
    return msgspec.msgpack.encode(mutate_tree(chance, msgspec.msgpack.decode(data), names))


def _places(holder: Any) -> Iterator[tuple[Any, Any]]:
    for key in list(holder) if isinstance(holder, dict) else range(min(len(holder), 50)):
        yield holder, key
        if isinstance(holder[key], list | dict):
            yield from _places(holder[key])


def _changed(chance: Random, value: Any, names: Sequence[bytes | str]) -> Any:
    if value is None or chance.random() < 0.05:
        return chance.choice([None, True, 0, 1, -1, 0.5, "", "x", b"", [], {}, [[[0]]]])
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return odd_number(chance, value) * chance.choice([1] * 9 + [-1])
    if isinstance(value, float):
        return chance.choice(_FLOATS)
    if isinstance(value, bytes | str):
        return _changed_text(chance, value, [name for name in names if type(name) is type(value)])
    if isinstance(value, dict):
        return {key: item for key, item in value.items() if chance.random() < 0.7}
    items = list(value)
    with contextlib.suppress(ValueError):
        at = chance.randrange(len(items))
        items[at : at + 1] = [copy.deepcopy(items[at]) for _ in range(chance.choice([0, 2, 9]))]
    return items[:: chance.choice([1, 1, 1, -1])]


def _changed_text(chance: Random, value: bytes | str, names: list[bytes | str]) -> bytes | str:
    if names and chance.random() < 0.5:
        return chance.choice(names)
    data = mutate_bytes(chance, value.encode() if isinstance(value, str) else value)
    data = data.lstrip(b"/").replace(b"..", b"._")
    return data.decode("latin-1") if isinstance(value, str) else data
