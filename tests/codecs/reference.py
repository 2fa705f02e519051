"""A slow, obvious decoder of `tree` streams: one sample at a time, and nothing from medcomp."""

import collections
import itertools
import math
import zlib

OWN = [
    *[(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (-2, -2), (-2, 2), (-2, 1), (-2, -1)],
    *[(-1, -2), (-1, 2), (0, -3), (-3, 0), (-1, -3), (-1, 3), (-3, -1), (-3, 1), (-2, -3), (-2, 3)],
    *[(-3, -2), (-3, 2), (0, -4), (-4, 0)],
]
AROUND = [
    *[(0, 0), (0, -1), (-1, 0), (0, 1), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)],
    *[(0, -2), (-2, 0), (0, 2), (2, 0)],
]
EDGE, TOP_ROW, RUN_LENGTH, RUN = 12 * 64, 13 * 64, 14 * 64, 14 * 64 + 1
ESCAPE = 64


class Bytes:
    def __init__(self, data):
        self.data = data

    def take(self, count):
        taken, self.data = self.data[:count], self.data[count:]
        return taken

    def number(self):
        (byte,) = self.take(1)
        return byte if byte < 128 else byte - 128 + 128 * self.number()


class Tables:
    def __init__(self, data):
        self.bytes = itertools.chain(data, itertools.repeat(0))
        self.low, self.high = 0, 2**32 - 1
        self.code = int.from_bytes(bytes(itertools.islice(self.bytes, 4)), "big")

    def bit(self, context):
        lean, seen = self.model.get(context, (0, 0))
        middle = self.low + (self.high - self.low) * (32768 + lean) // 65536
        bit = self.code <= middle
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        lean += ((32736 if bit else -32736) - lean) * (65536 // (seen + 2)) // 65536
        self.model[context] = lean, min(seen + 1, 96)
        while self.low >> 24 == self.high >> 24:
            self.low, self.high = self.low * 256 % 2**32, (self.high * 256 + 255) % 2**32
            self.code = (self.code * 256 + next(self.bytes)) % 2**32
        return bit

    def symbol(self, context, bits):
        node = 1
        for _ in range(bits):
            node = 2 * node + self.bit((context, node))
        return node - 2**bits

    def label(self, left, above, column, count):
        bits, left = (count - 1).bit_length(), left if column else above
        if not bits or self.bit(("left", min(left, 31), left == above)):
            return left
        if left != above and self.bit(("above", min(above, 31))):
            return above
        return self.symbol(left if bits <= 5 else 0, bits)

    def number(self, left, above, column):
        left = left if column else above
        length = self.symbol((left.bit_length() + above.bit_length() + 3) // 4, 5)
        value = min(length, 1)
        for _ in range(length - 1):
            value = 2 * value + self.bit(("second", value == 1))
        return -value if value and self.bit(("sign", above < 0)) else value

    def table(self, rows, columns, count=None):
        self.model, table = {}, [[] for _ in range(rows)]
        for row, column in itertools.product(range(rows), range(columns)):
            left = table[row][-1] if column else 0
            near = left, table[row - 1][column] if row else left, column
            table[row].append(self.label(*near, count) if count else self.number(*near))
        return table

    def count(self):
        return self.table(1, 1)[0][0]


class Codes:
    def __init__(self, data, tree_of, lengths):
        strands = [data.take(size) for size in [data.number() for _ in range(3)]] + [data.data]
        self.strands = itertools.cycle([(b >> i & 1 for b in s for i in range(8)) for s in strands])
        self.tree_of, self.trees = tree_of, []
        for row in lengths:
            tree, filled = {}, 0
            for length, symbol in sorted((n, s) for s, n in enumerate(row) if n):
                tree[length, filled >> 12 - length] = symbol
                filled += 1 << 12 - length
            self.trees.append(tree)

    def read(self, context):
        """A symbol and its number."""
        bits = next(self.strands)
        tree, length, code = self.trees[self.tree_of[context]], 0, 0
        while (length, code) not in tree:
            length, code = length + 1, 2 * code + next(bits)
        symbol = tree[length, code]
        if symbol < 16 or symbol > ESCAPE:
            return symbol, symbol
        count = 16 if symbol == ESCAPE else (symbol - 8) // 4
        base = 0 if symbol == ESCAPE else (4 + symbol % 4) << count
        return symbol, base + sum(next(bits) << i for i in range(count))


def at(plane, y, x):
    y, x = (y - 1, 0) if x < 0 else (y, min(x, len(plane[0]) - 1))
    return plane[min(max(y, 0), len(plane) - 1)][x]


def around(plane, y, x, taps):
    return [at(plane, y + dy, x + dx) for dy, dx in taps]


def wrap(value):
    return (value + 2**31) % 2**32 - 2**31


def unfold(number, fine, top):
    guess = (fine + 8) // 16
    if number > 2 * min(guess, top - guess):
        return number if guess < top - guess else top - number
    residual = (number + 1) // 2 if number % 2 else -(number // 2)
    return guess - residual if fine < 16 * guess else guess + residual


def rule(own):
    a, b, c, d, aa, bb, cc, dd, right_of_bb = own[:9]
    holds = {
        5: a == c == cc, 6: b == c == cc, 7: d == b == right_of_bb,
        1: a == aa, 2: b == bb, 3: c == cc, 4: d == dd, 8: True,
    }  # fmt: skip
    return next(number for number, true in holds.items() if true)


def filtered(taps, filter_, top):
    a, b, c = taps[:3]
    median = sorted([a, b, a + b - c])[1]
    weighted = sum(w * t for w, t in zip(filter_, taps, strict=False))
    return min(max(wrap(weighted + median * (2048 - sum(filter_))) // 128, 0), 16 * top)


def forecast(own, earlier, near, behind, weights, top):
    """The prediction in sixteenths, and the context, below the top row."""
    a, b, c, d = own[:4]
    if len(set(own[:6])) == 1:
        return 16 * a, EDGE if earlier and earlier[0] != a == earlier[1] == earlier[2] else RUN
    filter_, scales = weights
    fine = filtered(own + earlier, filter_, top)
    if sum(near) < 4:
        return fine, RUN
    cues = [sum(near[:2]), sum(near[2:6]), sum(near[6:12]), sum(near[12:])]
    cues += [behind[0], sum(behind[1:]), abs(4 * earlier[0] - fine // 4)] if earlier else [0, 0, 0]
    cues += [abs(a - c) + abs(b - c) + abs(b - d), 16]
    scale = min(max(wrap(sum(w * cue for w, cue in zip(scales, cues, strict=True))), 0), 2**27 - 1)
    coarse = (scale + 1024) // 16
    octave = coarse.bit_length() - 7
    level = min(4 * octave + (coarse >> octave + 4) - 4, 63)
    closeness = [4 * fine < scale // 256, *(fine < k * (scale // 256) for k in (1, 2, 4))]
    return fine, 64 * (closeness.index(True) if any(closeness) else 3 + rule(own)) + level


def forecast_top_row(values, sizes, reference, x):
    fine = 16 * (values[x - 1] if x else reference)
    if x < 2:
        return fine, TOP_ROW
    recent = sizes[x - 1] + sizes[x - 2]
    return fine, TOP_ROW + recent.bit_length() if recent else RUN


def read_first_stage(tables, shape):
    """The palette, both references of each slice, the filters and the blocks' classes."""
    (slices, height, width), palette = shape, []
    for skipped, length in zip(*tables.table(2, tables.count()), strict=True):
        start = (palette[-1] + 1 if palette else 0) + skipped + 1
        palette += range(start, start + length + 1)
    first, second = (list(itertools.accumulate(row)) for row in tables.table(2, slices))
    filters, down = tables.table(tables.count(), 42), math.ceil(height / 4)
    rows = tables.table(slices * down, math.ceil((width + 12) / 16), len(filters))
    return palette, first, second, filters, [rows[z * down :][:down] for z in range(slices)]


def class_at(classes, y, x):
    return classes[y // 4][(x + 4 * (y % 4)) // 16]


def decode_part(data, shape, used):
    slices, height, width = shape
    tables = Tables(data.take(data.number()))
    palette, first, second, filters, classes = read_first_stage(tables, shape)
    weights = list(zip(filters, tables.table(len(filters), 9), strict=True))
    tree_count = tables.count()
    tree_of = list(itertools.chain(*tables.table(15, 64, tree_count)))
    codes = Codes(data, tree_of, tables.table(tree_count, 70, 13))

    values, sizes = ([[[None] * width for _ in range(height)] for _ in range(slices)] for _ in "vs")
    order = sorted(itertools.product(range(height), range(width)), key=lambda p: p[1] + 4 * p[0])
    top, hits, miss = len(palette) - 1, 0, False
    for z, (y, x) in itertools.product(range(slices), order):
        one, two, own = z - first[z], z - second[z], around(values[z], y, x, OWN)
        if y == 0:
            corner = values[one][0][0] if first[z] else 0
            fine, context = forecast_top_row(values[z][0], sizes[z][0], corner, x)
        else:
            earlier = around(values[one], y, x, AROUND) + around(values[two], y, x, AROUND[:5])
            near, behind = around(sizes[z], y, x, OWN[:18]), around(sizes[one], y, x, AROUND[:9])
            chosen = weights[class_at(classes[z], y, x)]
            fine, context = forecast(own, earlier if first[z] else [], near, behind, chosen, top)
        if context == RUN and not hits and not miss:
            hits = codes.read(RUN_LENGTH)[1]
            miss = hits < 65535
        if context == RUN and hits:
            hits, symbol, number = hits - 1, 0, 0
        else:
            miss = miss and context != RUN
            symbol, number = codes.read(context)
        used["state", context // 64] += 1
        used["symbol", symbol] += 1
        value = [0, *own[:4]][symbol - ESCAPE - 1] if symbol > ESCAPE else unfold(number, fine, top)
        values[z][y][x], sizes[z][y][x] = value, min(abs(16 * value - fine) // 4, 65535)
    return [[[palette[value] % 65536 for value in row] for row in plane] for plane in values]


def open_stream(stream, codec):
    """The only part of a stream, and its shape."""
    assert stream[:4] == b"\x89MCS"
    assert zlib.crc32(stream[:-4]).to_bytes(4, "little") == stream[-4:]
    data = Bytes(stream[4:-4])
    assert [data.number() for _ in range(4)][:3] == [1, codec, 1]
    shape = [1, *(data.number() for _ in range(data.number()))][-3:]
    data.take(data.number())
    assert [data.number() for _ in range(4)] == [*shape, len(data.data)]
    return data, shape


def decode(stream):
    """A one-part stream's samples as 16-bit words, and a count of its states and symbols."""
    used = collections.Counter()
    return decode_part(*open_stream(stream, 16), used), used
