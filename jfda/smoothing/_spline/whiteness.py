"""Tell when a few curves contradict the white noise of one size that their errors assume.

A fit's own residuals cannot show this, since GCV follows correlated noise as if it were signal. So
each curve is expanded in orthonormalised cosines, and only the quick ones are read. Signal dies
away steeply among those and leaves a flat floor, where autoregressive noise keeps falling gently.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jfda._core.runtime.cache import remembered

#: Curves are read in stretches of between these many points, and in at most that many of those.
_SHORTEST, _LONGEST, _STRETCHES = 12, 256, 16
#: The spectrum is read from the fit's df on, or from the first share of the frequencies if that is
#: lower. The noise's size is read from twice the df on, kept between the other two shares.
_SLOWEST, _QUICK = 1 / 8, (1 / 4, 1 / 2)
_FREQUENCY_BINS, _TIME_BINS = 24, 8
#: The powers of frequency by which signal may die away: at a kink, and smoothly or at once.
_DECAYS = 4, 8, 32
#: From the third quarter of the frequencies to the last, a random walk's spectrum falls by 1.4.
_STEEP = 3
#: The evidence that a warning takes, as a normal deviate.
_EVIDENCE = 3.2
#: Under this correlation, or this multiple of the variance, a 95% band covers about 87%. One that
#: is wider by the inverse root of the last is of little use.
_CORRELATION, _LOUDER, _QUIETER = 0.25, 1.6, 1 / 4
#: What is left of exact data is rounding, if it is below this many epsilons of their size.
_ROUNDING = 10
#: From this many curves on one grid, one can be spent on their main shape.
_ENOUGH = 3


class _Stretch(NamedTuple):
    """Part of a curve."""

    curve: Any
    #: The squared coordinates, at equal steps of frequency from 0 to 1.
    power: np.ndarray
    #: The quick part of the values, in units in which white noise has one size, and its times.
    noise: np.ndarray
    times: np.ndarray


@remembered
def objection(
    y: Float[np.ndarray, "m p"],
    t: Float[np.ndarray, "m p"],
    weights: Float[np.ndarray, "m p"],
    df: float,
    checked: tuple[bool, bool],
) -> str:
    """What is wrong with the errors of these curves, and the remedy; empty if nothing is.

    Gaps have weight 0. `checked` says whether the noise is taken to have one size at all times, and
    in all curves.
    """
    used = df / max(np.count_nonzero(weights) / len(y), 1)
    quick = float(np.clip(2 * used, *_QUICK))
    rounding = _ROUNDING * np.finfo(y.dtype).eps * abs(y * np.sqrt(weights)).max()
    shared = bool((t == t[0]).all() and (weights == weights[0]).all())

    def read(values: np.ndarray) -> list[_Stretch]:
        found = _stretches(values.astype(float), t, weights, shared, quick)
        return [s for s in found if np.median(abs(s.noise)) > rounding]

    if not (curves := read(y)):
        return ""
    stretches = curves
    if shared and len(y) >= _ENOUGH:
        # Contrasts without the main shape keep the noise, and lose sharp features that all share.
        centred = y - y.mean(axis=1, keepdims=True, dtype=float)
        main = np.linalg.eigh(centred @ centred.T)[1][:, -1:]
        stretches = read(np.linalg.qr(main, mode="complete")[0][:, 1:].T @ y) or curves
    size, curve, times = _sizes(stretches)
    relative = size / (np.bincount(curve, size) / np.bincount(curve))[curve]
    kurtosis = np.mean(relative**8) / np.mean(relative**4) ** 2
    correlation = _correlation(stretches, min(used, _SLOWEST), max(kurtosis / 3, 1))
    if correlation and not (used > _QUICK[0] and _is_all_signal(stretches)):
        return (
            f"the noise seems correlated, by about {correlation:.1f} between neighbours. These "
            'errors take it to be independent, and are then too small. Fit with noise="ar1"'
        )
    edges = np.quantile(times, np.linspace(0, 1, _TIME_BINS + 1)[1:-1])
    if checked[0] and (factor := _unequal(relative, np.searchsorted(edges, times), 1 - quick)):
        return (
            f"the size of the noise changes along the curves, by a factor of about {factor:.2g}, "
            'but these errors take it to be constant. Fit with noise="varying", or pass weights'
        )
    size, curve, _ = _sizes(curves)
    if checked[1] and (factor := _unequal(size, curve, 1 - quick)):
        return (
            f"the size of the noise differs between curves, by a factor of about {factor:.2g}, "
            "but these errors take it to be the same. Fit with per_curve=True"
        )
    return ""


def _sizes(stretches: list[_Stretch]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The root of each value's noise, which is nearly Gaussian, with its curve and its time."""
    curve = np.concatenate([np.full(len(s.noise), s.curve) for s in stretches])
    noise, times = np.concatenate([(s.noise, s.times) for s in stretches], axis=1)
    return abs(noise) ** 0.5, np.unique(curve, return_inverse=True)[1], times


def _stretches(
    y: np.ndarray, t: np.ndarray, weights: np.ndarray, shared: bool, quick: float
) -> Iterator[_Stretch]:
    for rows in [np.arange(len(y))] if shared else np.arange(len(y))[:, None]:
        times, roots = t[rows[0]], np.sqrt(weights[rows[0]])
        seen = np.flatnonzero(roots)
        if len(seen) < _SHORTEST:
            continue
        parts = np.array_split(seen[np.argsort(times[seen])], -(-len(seen) // _LONGEST))
        most = max(_STRETCHES * len(rows) // len(y), 1)
        for index in np.linspace(0, len(parts) - 1, min(len(parts), most)).astype(int):
            part = parts[index]
            waves, values = _waves(times[part], roots[part]), y[np.ix_(rows, part)]
            z, first = values * roots[part] @ waves, max(round(quick * len(part)), 4)
            share = np.sum(waves[:, first:] ** 2, axis=1)
            kept = share > share.max() / 10
            noise = (z[:, first:] @ waves[:, first:].T)[:, kept] / np.sqrt(share[kept])
            for row, own, quickest in zip(rows, z, noise, strict=True):
                yield _Stretch(curve=row, power=own**2, noise=quickest, times=times[part][kept])


def _waves(times: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Orthonormal columns, slow to quick. A cubic comes first, for the slopes at the ends."""
    count = len(times)
    u = ((times - times[0]) / ((times[-1] - times[0]) or 1) * (count - 1) + 0.5) / count
    cosines = np.cos(np.pi * np.outer(u, np.arange(1, count - 3)))
    return np.linalg.qr(roots[:, None] * np.c_[np.vander(2 * u - 1, 4, increasing=True), cosines])[
        0
    ]


def _correlation(stretches: list[_Stretch], slowest: float, overdispersion: float) -> float:
    """The noise's correlation, if Whittle's likelihood clearly prefers it to none; else 0."""
    frequency = np.concatenate([(np.arange(len(s.power)) - 1) / len(s.power) for s in stretches])
    power = np.concatenate([s.power / np.mean(s.noise**2) for s in stretches])
    read = np.concatenate([np.arange(len(s.power)) >= 4 for s in stretches]) & (frequency > slowest)
    bins = np.unique((frequency[read] ** 0.5 * _FREQUENCY_BINS).astype(int), return_inverse=True)[1]
    counts = np.bincount(bins)
    frequency, power = (np.bincount(bins, x[read]) / counts for x in (frequency, power))

    rho = np.linspace(0, 0.95, 20)[:, None, None, None]
    noise = (1 + rho**2) / (1 + rho**2 - 2 * rho * np.cos(np.pi * frequency))
    corners = np.geomspace(frequency[0] / 4, 0.7, 48)[:, None, None]
    spectra = noise + (corners / frequency) ** np.array(_DECAYS)[:, None]
    deviance = counts.sum() * np.log(power / spectra @ counts) + np.log(spectra) @ counts
    deviance = deviance.min(axis=(1, 2)) / overdispersion
    best = float(rho.flat[deviance.argmin()])
    return best if best >= _CORRELATION and deviance[0] - deviance.min() > _EVIDENCE**2 else 0.0


def _is_all_signal(stretches: list[_Stretch]) -> bool:
    """Whether the spectrum still falls steeply at its end, where that of AR(1) noise is level."""
    quarters = [[x.mean() / s.noise.var() for x in np.array_split(s.power, 4)] for s in stretches]
    third, last = np.mean(quarters, axis=0)[2:]
    return bool(third > _STEEP * last)


def _unequal(size: np.ndarray, groups: Any, independent: float) -> float:
    """The ratio of the groups' noise, if Levene's test finds a difference that matters; else 0.

    `size` is the root of the noise's absolute value, of which this share is `independent`.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    counts = np.bincount(groups)
    means, df = np.bincount(groups, size) / counts, len(counts) - 1
    left = independent * len(size) - len(counts)
    if df == 0 or left < 1:
        return 0.0
    explained = counts @ (means - size.mean()) ** 2 / np.sum((size - size.mean()) ** 2)
    chi_squared = -left * np.log1p(-min(explained, 0.999))
    deviate = ((chi_squared / df) ** (1 / 3) - 1 + 2 / (9 * df)) / (2 / (9 * df)) ** 0.5
    variances = means**4 / np.average(means**4, weights=counts)
    matters = variances.max() > _LOUDER or variances.min() < _QUIETER
    return float(means.max() / means.min()) ** 2 if matters and deviate > _EVIDENCE else 0.0
