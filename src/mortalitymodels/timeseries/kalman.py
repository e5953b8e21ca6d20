"""A local linear trend for every age and every candidate variance in one pass."""

from typing import NamedTuple

import numpy as np

from mortalitymodels.grid import Array


class Filtered(NamedTuple):
    """-2 log-likelihood and the last year's state, each (ages, candidate variances)."""

    misfit: Array
    level: Array
    level_variance: Array
    slope: Array
    squared_slope: Array


def local_trend(
    series: Array, noise: Array, walk: Array, bend: Array | float, dispersion: Array
) -> Filtered:
    """Filter detrended `series` (ages, years), NaN in gaps, under many sets of variances at once.

    `walk` and `bend` are the variances of the level's and the slope's steps. Each value also has
    independent errors of variance `noise` (ages, years) and `dispersion`.
    """
    shape = np.broadcast_shapes((len(series), 1), walk.shape)
    misfit, level, slope, covariance = np.zeros((4, *shape))
    level_variance = np.ones(shape)
    # The mean slope has been taken out, and a walk of n steps starts n / 3 from its mean.
    slope_variance = np.full(shape, bend * np.isfinite(series).any(axis=0).sum() / 3)
    first = np.isfinite(series).any(axis=0).argmax()
    for column in range(first, series.shape[1]):
        value = series[:, column, None]
        seen = np.isfinite(value)
        level += slope
        slope_variance += bend
        level_variance += 2 * covariance + slope_variance + walk
        covariance += slope_variance
        total = level_variance + (dispersion + noise[:, column, None])
        error = np.where(seen, value - level, 0)
        misfit += seen * np.log(total) + error**2 / total
        level_gain, slope_gain = seen * level_variance / total, seen * covariance / total
        level += level_gain * error
        slope += slope_gain * error
        slope_variance -= slope_gain * covariance
        covariance -= level_gain * covariance
        level_variance -= level_gain * level_variance
    return Filtered(misfit, level, level_variance, slope, slope**2 + slope_variance)
