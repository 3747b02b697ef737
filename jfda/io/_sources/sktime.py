"""The .ts files of sktime and aeon: lines of @settings, then a case in each line."""

import re

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io import _dates
from jfda.io._layouts.spread import padded, spread
from jfda.io._numbers import Notation
from jfda.io._options import ReadOptions, single
from jfda.io._sources.text import LINE
from jfda.io._tables.table import numbered, text_array

_NOTATION = Notation(".")
_PAIR = r"\(([^(),]*),([^(),]*)\)"


def read_ts(text: str, options: ReadOptions) -> Dataset:
    start = re.search(r"(?i)(?:^|[\r\n])@data[ \t]*(?=[\r\n]|\Z)", text)
    if not start:
        raise ValueError("no line says @data, so this is not a .ts file")
    flags = {flag.lower() for flag in re.findall(r"(?i)@(\w{1,20})[ \t]+true", text[: start.end()])}
    label = "class" if "classlabel" in flags else "target" if "targetlabel" in flags else None
    curves, times, labels, width = [], [], [], 0
    first = len(LINE.findall(text, 0, start.end()))
    for number, match in enumerate(LINE.finditer(text, start.end()), first):
        if not (line := match[0].strip()) or line[0] in "#%":
            continue
        if label:
            line, _, last = line.rpartition(":")
            labels.append(last.strip())
        variables = re.split(r"(?<=\)) *:" if "timestamps" in flags else ":", line)
        if not line or len(variables) != (width := width or len(variables)):
            raise ValueError(f"line {number} has too few or too many colons")
        series = variables[_chosen(width, options)]
        if "timestamps" in flags:
            if re.sub(_PAIR, "", series).strip(", "):
                raise ValueError(f"line {number}: expected pairs such as (0,1.5),(1,2.5)")
            pairs = re.findall(_PAIR, series)
            times.append(_times([pair[0].strip() for pair in pairs], number, options))
            series = ",".join(pair[1] for pair in pairs)
        curves.append(_numbers(series.split(","), number))
    if not curves:
        raise ValueError("no curves: nothing follows @data")
    if times:
        curve = np.repeat(np.arange(len(curves)), list(map(len, curves)))
        y, t = spread(np.concatenate(curves), np.concatenate(times), curve, len(curves))
    else:
        y = padded(curves)
        t = np.linspace(0, 1, y.shape[1])
    covariates = {}
    if label:
        values = _NOTATION.numbers(labels)
        covariates[label] = text_array(labels) if np.isinf(values).any() else values
    return Dataset(y=y, t=t, ids=numbered(len(y)), covariates=covariates)


def _chosen(width: int, options: ReadOptions) -> int:
    given = single(options.value, "value") or ("1" if width == 1 else "")
    if not given.isdecimal() or not 1 <= int(given) <= width:
        raise ValueError(f"which variable of each case? Pass value=, from '1' to '{width}'")
    return int(given) - 1


def _numbers(cells: list[str], line: int) -> np.ndarray:
    values = _NOTATION.numbers(list(map(str.strip, cells)))
    for k in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"line {line}: {cells[k][:40]!r} is not a finite number. Use ? for a gap")
    return values


def _times(cells: list[str], line: int, options: ReadOptions) -> np.ndarray:
    dated = cells and _dates.DATE.fullmatch(cells[0])
    t = _dates.calendar(cells, options).seconds(cells) if dated else _NOTATION.numbers(cells)
    if not cells or not np.isfinite(t).all():
        raise ValueError(f"line {line} has a time that is neither a number nor a date")
    return t
