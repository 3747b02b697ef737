"""Name a table's columns, from no row of the file, from one, or from several."""

import itertools
import re

import numpy as np

from jfda.io._names import (
    AXIS,
    AXIS_WORD,
    COUNTER,
    ID,
    REMARK,
    SUB_FRAME,
    TIME,
    UNIT,
    is_usual,
    key,
)
from jfda.io._numbers import Notation, decimal_mark
from jfda.io._options import ReadOptions, listed
from jfda.io._steps import even, monotone, stands_apart
from jfda.io._tables.cells import NUMERIC, WORD
from jfda.io._tables.locate import DATA, WORDS, Block, Shape

#: Rows of times that may head one table, such as cycles, seconds and wavelengths.
_MOST_AXES = 4


def heading(block: Block, options: ReadOptions) -> tuple[list[str] | None, int]:
    """The names, or None if the first row is data, and the row at which the data begin."""
    shape, cells, first = block.shape, block.shape.cells, block.rows.start
    if options.header is False:
        while first > block.start and _bare(shape, first - 1):
            first -= 1
        return None, first
    names, start = _from_words(block, options)
    axes = list(itertools.takewhile(lambda i: _is_axis(shape, i), block.rows[1:_MOST_AXES]))
    if names is not None and not _heads_itself(shape, first):
        return names, start
    if names is None and options.header is None and _begins_with_data(block):
        return None, first
    chosen = _choose_axis(shape, [first, *axes], options)
    times = _aligned(shape, chosen)
    if names is not None and start == first:  # the words above name the columns of labels
        kinds = zip(names, times, shape.numeric, strict=False)
        times[: len(names)] = [
            own if numeric or ID.fullmatch(own) else name or own for name, own, numeric in kinds
        ]
    elif len(set(times)) < len(times) and block.above and _spans(cells.row(block.above[-1])):
        times = _joined([cells.row(block.above[-1]), times])
    return times, max([first, *axes]) + 1


def _bare(shape: Shape, i: int) -> bool:
    """Whether a short row is one more curve, with no blank row below it."""
    cells = shape.cells
    adjacent = cells.numbers[i + 1] == cells.numbers[i] + 1
    alike = cells.pattern(i).count(WORD) == cells.pattern(i + 1).count(WORD)
    return adjacent and alike and (shape.whole[i] or cells.pattern(i).count(NUMERIC) > 1)


def _numbers(texts: list[str]) -> np.ndarray:
    return Notation(decimal_mark(texts) or ".", stated=True).numbers(texts)


def _words(shape: Shape, i: int) -> list[str]:
    pairs = zip(shape.cells.row(i), shape.cells.pattern(i), strict=True)
    return [text for text, kind in pairs if kind == WORD]


def _ordered(shape: Shape, i: int, least: int) -> bool:
    pairs = zip(shape.cells.row(i), shape.cells.pattern(i), strict=True)
    texts = [text for text, kind in pairs if kind == NUMERIC]
    return len(texts) >= least and (monotone(_numbers(texts)) or ":" in texts[0])


def _is_axis(shape: Shape, i: int) -> bool:
    """Whether a row is labelled as times, and holds them."""
    words = _words(shape, i)
    named = any(AXIS_WORD.search(w) and not re.search(r"\d", w.replace("-1", "")) for w in words)
    alone = i + 1 < len(shape.cells) and words != _words(shape, i + 1)
    return named and alone and _ordered(shape, i, 3)


def _heads_itself(shape: Shape, i: int) -> bool:
    """Whether the first row of numbers is the header, whatever stands above it."""
    words = _words(shape, i)
    if i + 1 == len(shape.cells) or words == _words(shape, i + 1):
        return False
    corner = not words and WORD in shape.cells.pattern(i + 1)[:1]
    named = any(map(is_usual, words)) and _ordered(shape, i, 2)
    return named or _is_axis(shape, i) or (corner and _ordered(shape, i, 4) and _even(shape, i))


def _even(shape: Shape, i: int) -> bool:
    values = _numbers(shape.cells.row(i))
    return even(values[np.isfinite(values)])


def _choose_axis(shape: Shape, rows: list[int], options: ReadOptions) -> int:
    labels = {i: (_words(shape, i) or [""])[-1] for i in rows}
    wanted = [i for i in rows if key(labels[i]) in map(key, listed(options.time))]
    timed = [i for i in rows if not COUNTER.fullmatch(labels[i])]
    chosen = (wanted or timed or rows)[0]
    for i in timed:
        if i != chosen and not wanted:
            options.warn(
                f"row {shape.cells.numbers[i]} is a second axis, and was left out. Pass "
                f"time={labels[i]!r} to use it in place of the first"
            )
    return chosen


def _begins_with_data(block: Block) -> bool:
    """Whether the first column is an axis from its first cell on, and the first row is none."""
    shape, cells, rows = block.shape, block.shape.cells, np.array(block.rows[:200])
    pattern = cells.pattern(rows[0])
    if WORD in pattern or not shape.leads(pattern, NUMERIC) or len(rows) < 3:
        return False
    places = np.flatnonzero(np.frombuffer(shape.numeric, bool))[:200]
    values = _numbers(cells.texts(rows, places)).reshape(len(rows), -1)
    axis, top, rest = values[:, 0], values[0, 1:], values[1:, 1:]
    if np.isinf(axis).all():  # dates
        return not np.isinf(top).any()
    if len(places) <= 2 or not monotone(axis):
        return len(places) == 1 or monotone(axis)
    steps = np.abs(np.diff(axis))
    if len(rows) < 5 or steps[0] > 3 * steps[1:].max() or _even(shape, rows[0]):
        return False
    if not stands_apart(values):
        return False
    # Times along the top lie far from the values below them.
    rest = np.where(np.isfinite(rest), rest, np.nan)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    among = np.mean(np.abs(top - rest[0]) <= high - low) > 0.9
    return bool(among or not monotone(top)) and steps.max() < 10 * np.median(steps)


def _aligned(shape: Shape, i: int) -> list[str]:
    """A row's names, mended where they were not split as the numbers are."""
    names = shape.cells.row(i)
    names[0] = names[0].removeprefix("# ")
    while len(names) > shape.width and not names[-1]:
        names.pop()
    if (
        len(names) == 1
        and len(names[0].split()) == shape.reach > 1
        and is_usual(names[0].split()[0])
    ):
        return names[0].split()
    if len(names) > shape.width:
        words = [name for name in names if name not in ("", "#", "%")]
        words = re.sub(r"\0(?=[(\[])", " ", "\0".join(words)).split("\0")  # Time (s)
        return words if len(words) == shape.reach else names
    return names


def _from_words(block: Block, options: ReadOptions) -> tuple[list[str] | None, int]:
    """Names from the rows of words above the numbers, if those rows span the table."""
    shape, cells = block.shape, block.shape.cells
    if (top := _times_above_types(block)) is not None:
        return _aligned(shape, top), block.rows.start
    stack: dict[int, list[str]] = {}
    for i in reversed(block.above):
        names = _aligned(shape, i)
        if not _could_name(shape, i, names) or (
            stack and cells.numbers[i] + 1 < cells.numbers[i + 1]
        ):
            break
        stack[i] = names
        if shape.roles[i] != WORDS:
            break
    if not stack:
        return None, block.start
    main = _main_row(shape, stack, options)
    layers = {main: stack[main]}
    for i in [*sorted(i for i in stack if i > main), *(i for i in stack if i < main)]:
        wanting = not _complete(shape, _joined([layers[k] for k in sorted(layers)]))
        if _is_units(stack[i]) and i > main:
            continue
        if i > main and shape.lead is None and WORD in cells.pattern(i)[:1] and not wanting:
            return stack[main], i  # a curve with no good cell, which its reader will name
        if (wanting and shape.roles[i] == WORDS) or (i < main and _spans(stack[i])):
            layers[i] = stack[i]
        elif i > main:
            options.warn(f"row {cells.numbers[i]} holds no numbers, and was left out")
    return _joined([layers[k] for k in sorted(layers)]), block.start


def _times_above_types(block: Block) -> int | None:
    """A row of times, under which a row says the same of each, as "nm" or "continuous" does."""
    shape, cells = block.shape, block.shape.cells
    for i in block.above[-3:-1]:
        words = list(itertools.compress(cells.row(i + 1), shape.numeric))
        alike = len(words) > 3 and words[0] and 2 * words.count(words[0]) > len(words)
        if alike and shape.roles[i] == DATA and _ordered(shape, i, 4) and i + 3 >= block.rows.start:
            return None if _heads_itself(shape, block.rows.start) else i
    return None


def _could_name(shape: Shape, i: int, names: list[str]) -> bool:
    reach = max((j for j, name in enumerate(names, 1) if name), default=0)
    usual = any(map(is_usual, names[:8])) and NUMERIC not in shape.cells.pattern(i)
    if usual and reach > 1:
        return True
    full = sum(map(bool, names)) == shape.reach > 2 and np.ptp(shape.cells.numbers[i : i + 2]) == 1
    remark = REMARK.fullmatch(names[0].lstrip("#")) and not full
    if reach > shape.width + shape.cells.ragged * reach or remark:
        return False
    if shape.roles[i] == DATA:  # times, above their units
        return not shape.short[i] and i + 1 < len(shape.cells) and shape.roles[i + 1] == WORDS
    spread = sum(map(bool, names)) > 1 or not names[0]
    return reach >= shape.reach or (spread and (reach > shape.reach // 2 or not names[0]))


def _main_row(shape: Shape, stack: dict[int, list[str]], options: ReadOptions) -> int:
    """The row with the names that the caller gave, or the axis's, or the lowest but for units."""
    given = {key(name) for name in listed(options.time) + listed(options.id)}
    for i, names in stack.items():
        timed = any(AXIS.fullmatch(name) for name in names) and _complete(shape, names)
        if given & set(map(key, names)) or (timed and NUMERIC not in shape.cells.pattern(i)):
            return i
    rows = list(stack)
    if len(rows) > 1 and shape.lead is None and any(map(is_usual, stack[rows[1]][:1])):
        return rows[1]
    return next((i for i in rows if not _is_units(stack[i])), rows[0])


def _is_units(names: list[str]) -> bool:
    filled = [name for name in names if name]
    units = sum(len(name) < 30 and bool(UNIT.fullmatch(name)) for name in filled)
    return 2 * units >= len(filled) and not any(map(AXIS.fullmatch, filled))


def _complete(shape: Shape, names: list[str]) -> bool:
    """Whether each numeric column but the first has a name of its own."""
    used = list(itertools.compress(names + [""] * shape.width, shape.numeric))
    if len(names) + 1 == shape.reach:  # R leaves out the cell above its row names
        used = names
    return all(used[1:]) and len(set(used)) == len(used)


def _spans(names: list[str]) -> bool:
    """Whether a row names groups of columns, as a marker's name stands above its X, Y and Z."""
    return not names[0] and any(names)


def _joined(layers: list[list[str]]) -> list[str]:
    """One name for each column, such as HEEL/X. A row that tells no two apart adds nothing."""
    if len(layers) == 1:
        return layers[0]
    columns = list(itertools.zip_longest(*layers, fillvalue=""))
    own = [next((n for n in column[::-1] if _names_axis(n)), "") for column in columns]
    first = next((j for j in range(1, len(own)) if not own[j]), 0)
    rows = [list(row) for row in zip(*columns, strict=True)]
    lowest = [re.sub(r"^([XYZ])\d+$", r"\1", name) for name in rows[-1]]
    heads = [{n for j, n in enumerate(row) if j and not own[j] and lowest[j]} for row in rows]
    alike = [len(found) == 1 and all(found) for found in heads]
    spread = [
        _filled(row, own[0] != row[0] and not _names_axis(row[1]), first) for row in rows[:-1]
    ]
    kept = [row for row, same in zip([*spread, lowest], alike, strict=True) if not same] or [lowest]
    names = ["/".join(filter(None, parts)) for parts in zip(*kept, strict=True)]
    names[0] = next((name for name in columns[0][::-1] if name), "")
    used = [any(column) for column in columns]
    return [(axis or name) * use for axis, name, use in zip(own, names, used, strict=True)]


def _filled(row: list[str], from_corner: bool, first: int) -> list[str]:
    """Each name carried across the empty cells on its right."""
    start = 0 if from_corner else first
    filled = [""] * start
    for name in row[start:]:
        filled.append(name or (filled[-1] if filled else ""))
    return filled


def _names_axis(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (TIME, COUNTER, SUB_FRAME))
