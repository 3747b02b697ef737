"""Find the table among a file's rows, by their patterns of words and numbers.

The run of like rows with most numbers shows which columns are numeric. The table reaches up and
down from it, as far as a row with words in those columns, or a paragraph of another shape.
"""

import dataclasses
import functools
import itertools
import re

import numpy as np

from jfda.io._names import REMARK, is_usual
from jfda.io._options import ReadOptions
from jfda.io._tables.cells import NUMERIC, WORD, Cells

DATA, WORDS, OTHER = range(3)
#: Fewer rows of numbers than this are settings, not a table.
_LEAST_ROWS = 3
_MOST_TABLES = 20
#: Visual3D and OptiTrack write five rows of names.
_MOST_HEADER_ROWS = 8


@dataclasses.dataclass(frozen=True)
class Shape:
    """What the rows of a table look like."""

    cells: Cells
    #: 1 for each numeric column.
    numeric: bytes
    #: The first column that is in use, if it is numeric, as times are.
    lead: int | None
    #: The number of cells in a row, and the number up to the last that is in use.
    width: int
    reach: int

    @classmethod
    def of(cls, cells: Cells, run: range) -> "Shape":
        codes, counts = np.unique(cells.codes[run.start : run.stop], return_counts=True)
        patterns = [cells.patterns[code] for code in codes]
        width, reach = max(map(len, patterns)), max(len(p.rstrip()) for p in patterns)
        votes = np.zeros(width, int)
        for pattern, count in zip(patterns, counts, strict=True):
            kinds = np.frombuffer(pattern, np.uint8)
            votes[: len(kinds)] += count * ((kinds == NUMERIC).astype(int) - (kinds == WORD))
        margins = np.array([len(p) - len(p.lstrip()) for p in patterns])
        first = int(np.argmax(np.bincount(margins, counts)))
        votes[:first] = 0  # a title in the margin
        lead = first if votes[first] > 0 else None
        return cls(cells=cells, numeric=(votes > 0).tobytes(), lead=lead, width=width, reach=reach)

    def in_numeric(self, pattern: bytes) -> bytes:
        return bytes(itertools.compress(pattern, self.numeric))

    def leads(self, pattern: bytes, kind: int) -> bool:
        return self.lead is not None and pattern[self.lead : self.lead + 1] == bytes([kind])

    def _role(self, pattern: bytes) -> int:
        kinds = self.in_numeric(pattern)
        numbers, words = kinds.count(NUMERIC), kinds.count(WORD)
        if self.leads(pattern, NUMERIC) or numbers >= max(1, words + self.leads(pattern, WORD)):
            return DATA
        return WORDS if words else OTHER

    @functools.cached_property
    def roles(self) -> np.ndarray:
        return self.cells.each(map(self._role, self.cells.patterns), np.int8)

    @functools.cached_property
    def short(self) -> np.ndarray:
        """Rows that fill as little as a title does."""
        most = min(self.reach - 1, max(2, self.reach // 2))
        return self.cells.each((len(p.rstrip()) <= most for p in self.cells.patterns), bool)

    @functools.cached_property
    def whole(self) -> np.ndarray:
        """Rows with as many cells as the table has columns."""
        fits = (self.cells.ragged or len(p) >= self.reach for p in self.cells.patterns)
        return self.cells.each(fits, bool)

    def could_be_curve(self, i: int) -> bool:
        return self.lead is None and not self.short[i] and not self.remark(i)

    def remark(self, i: int) -> bool:
        label, alone = self.cells.label(i), len(self.cells.pattern(i).strip()) == 1
        return bool(REMARK.fullmatch(label)) or (alone and label.count(" ") > 3)


@dataclasses.dataclass(frozen=True)
class Block:
    shape: Shape
    #: The rows above the first with numbers, which may hold names.
    above: range
    #: From the first full row of numbers, which may be the header, to the last.
    rows: range
    #: Where the rows below `above` begin. They are titles, or sparse rows under a header.
    start: int

    @property
    def size(self) -> int:
        return len(self.rows) * sum(self.shape.numeric)

    def __str__(self) -> str:
        return "rows {} to {}".format(*self.shape.cells.numbers[[self.rows[0], self.rows[-1]]])


def locate(cells: Cells, options: ReadOptions) -> Block:
    """The table that the options choose, or else the only large one."""
    blocks = _blocks(cells)
    main = max(blocks, key=lambda block: block.size)
    tables = [b for b in blocks if b is main or len(b.rows) >= _LEAST_ROWS or _rivals(b, main)]
    listing = "; ".join(f"table={k} for {b}" for k, b in enumerate(tables[:8], 1))
    if options.table is not None:
        if str(options.table) not in map(str, range(1, len(tables) + 1)):
            raise ValueError(f"there is no table {options.table!r}. Pass {listing}")
        return tables[int(options.table) - 1]
    if len(tables) == _MOST_TABLES or (len(tables) > 8 and len({len(b.rows) for b in tables}) < 4):
        listing += ". If each is a plate at one time, export a row or a column for each well"
    if any(block is not main and _rivals(block, main) for block in tables):
        raise ValueError(
            "the file holds several tables, or repeats the header. Remove what stands between "
            f"them, or pass {listing}"
        )
    if len(tables) > 1:
        options.warn(f"read the largest of several tables, in {main}. To choose, pass {listing}")
    else:
        _warn_of_strays(main, options)
    return main


def _rivals(block: Block, main: Block) -> bool:
    return len(block.rows) > 1 and 2 * block.size >= main.size


def _warn_of_strays(block: Block, options: ReadOptions) -> None:
    """Name a row that was passed over, though it looks like those that were read."""
    shape, cells, rows = block.shape, block.shape.cells, block.rows
    stray = np.isin(cells.codes, np.unique(cells.codes[rows.start + 1 : rows.stop]))
    stray[rows.stop : rows.stop + 1] = True
    below = rows.stop < len(cells) and cells.numbers[rows.stop] == cells.numbers[rows[-1]] + 1
    if below and shape.roles[rows.stop] == WORDS and shape.could_be_curve(rows.stop):
        options.warn(f"row {cells.numbers[rows.stop]} holds no numbers, and was left out")
    stray[block.above.start : rows.stop] = False
    for i in np.flatnonzero(stray & (shape.roles == DATA))[:100]:
        if cells.row(i) == cells.row(rows.start):
            raise ValueError(f"row {cells.numbers[i]} repeats the header. Remove it")
        if sum(shape.numeric) > 1 and not shape.remark(i):
            options.warn(f"row {cells.numbers[i]} stands apart from the table, and was left out")
            return


def _blocks(cells: Cells) -> list[Block]:
    blocks: list[Block] = []
    free = [range(len(cells))]
    while free and len(blocks) < _MOST_TABLES:
        room = free.pop()
        run, weight = _core(cells, room)
        if blocks and weight < 2:
            continue
        blocks.append(block := _grow(Shape.of(cells, run), run, room))
        free += filter(None, [range(room.start, block.start), range(block.rows.stop, room.stop)])
    return sorted(blocks, key=lambda block: block.start)


def _core(cells: Cells, room: range) -> tuple[range, float]:
    """The run of like rows with most numbers. One number in a row is more often a setting."""
    codes, patterns = cells.codes[room.start : room.stop], cells.patterns
    kinds: dict[tuple[int, int], int] = {}
    alike = [(0 if cells.ragged else len(p), p.count(WORD)) for p in patterns]
    kind = np.array([kinds.setdefault(pair, len(kinds)) for pair in alike], np.int32)[codes]
    weight = np.array([max(0, p.count(NUMERIC) - 0.999) for p in patterns], np.float32)[codes]
    starts = np.r_[0, np.flatnonzero(kind[1:] != kind[:-1]) + 1, len(codes)]
    totals = np.add.reduceat(weight, starts[:-1])
    # A single row may be a header, whose run of numbers says little about the columns.
    best = int(np.argmax(np.where(np.diff(starts) > 1, totals, totals / 2)))
    return range(room.start + starts[best], room.start + starts[best + 1]), float(totals[best])


def _grow(shape: Shape, run: range, room: range) -> Block:
    cells, worded = shape.cells, np.flatnonzero(shape.roles[room.start : room.stop] == WORDS)
    worded += room.start
    upward = (i + 1 for i in worded[worded < run.start][::-1] if not _damaged(shape, i, room))
    start = int(next(upward, room.start))
    full = (shape.roles == DATA) & ~shape.short
    for i in map(int, start + np.flatnonzero(~shape.whole[start : run.start])):
        full[i] &= not shape.remark(i)
    first = start + int(np.argmax(full[start : run.stop]))
    downward = (i for i in worded[worded > first] if not _damaged(shape, i, room, last=True))
    stop = int(next(downward, room.stop))
    if WORD in cells.pattern(first) or shape.lead is None:  # a header of times may come again
        same = first + 1 + np.flatnonzero(cells.codes[first + 1 : stop] == cells.codes[first])
        stop = next((int(i) for i in _labelled_as(cells, first, same)), stop)
    rows = range(first, _end(shape, range(first, stop)))
    above = range(max(room.start, start - _MOST_HEADER_ROWS), start)
    return Block(shape=shape, above=above, rows=rows, start=start)


def _labelled_as(cells: Cells, first: int, rows: np.ndarray) -> list[int]:
    """The first of `rows` that repeats row `first`, if that could be a header."""
    top, place = cells.row(first), np.array([len(cells.pattern(first).rstrip()) - 1])
    if not any(map(is_usual, top[:8])):
        return []
    for part in np.array_split(rows, len(rows) // 10_000 + 1) if len(rows) else ():
        for i, text in zip(part, cells.texts(part, place), strict=True):
            if text == top[place[0]] and cells.row(i) == top:
                return [i]
    return []


def _damaged(shape: Shape, i: int, room: range, *, last: bool = False) -> bool:
    """Whether a row of words belongs to the table. Its reader then names the cell."""
    cells, roles = shape.cells, shape.roles
    if i == room.start or roles[i - 1] != DATA or cells.numbers[i] > cells.numbers[i - 1] + 1:
        return False
    if any(map(is_usual, cells.row(i)[:8])):
        return False
    goes_on = i + 1 < room.stop and roles[i + 1] == DATA and not shape.remark(i + 1)
    if goes_on and shape.whole[i - 1] and shape.whole[i + 1]:
        return last or (i - 2 >= room.start and cells.codes[i - 2] == cells.codes[i + 1])
    numbered = any(
        re.search(r"\d", cell) for cell in itertools.compress(cells.row(i), shape.numeric)
    )
    return last and shape.could_be_curve(i) and (numbered or sum(shape.numeric) == 1)


def _end(shape: Shape, rows: range) -> int:
    """Where the footer begins."""
    cells, data = shape.cells, (shape.roles == DATA) & shape.whole
    gaps = np.diff(cells.numbers[rows.start : rows.stop])
    breaks = rows.start + 1 + np.flatnonzero(gaps > np.min(gaps, initial=len(cells) + 2))
    led = cells.each((shape.lead is None or shape.leads(p, NUMERIC) for p in cells.patterns), bool)
    stop = rows.stop
    for a, b in itertools.pairwise([*breaks.tolist(), rows.stop]):
        goes_on = 2 * (data[a:b] & led[a:b]).sum() >= b - a and not shape.remark(a)
        if not goes_on or (shape.lead is None and shape.short[a:b].all() and b == rows.stop):
            stop = a
            break
    last = stop
    while last > rows.start + 2 and shape.remark(last - 1) and not shape.remark(rows.start + 1):
        last -= 1  # however many numbers it quotes
    solid = np.flatnonzero((data & ~shape.short)[rows.start : last])
    for i in range(rows.start + 1 + (solid[-1] if len(solid) else 0), stop):
        if shape.roles[i] == DATA and shape.leads(cells.pattern(i), NUMERIC):
            continue
        untimed = not led[i] and shape.short[i]
        if shape.remark(i) or (shape.roles[i] == OTHER and (untimed or not shape.whole[i])):
            return i
    return stop
