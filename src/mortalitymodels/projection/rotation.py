"""Li, Lee and Gerland's rotation: as lives lengthen, the young stop improving faster than adults.

The first loading moves from its estimate to an ultimate one, and its index is solved again so
that life expectancy at birth stays what it was without rotation.
"""

from numbers import Real
from typing import Any

import numpy as np

from mortalitymodels._util.remedies import Call
from mortalitymodels.actuarial import Basis, life_expectancy
from mortalitymodels.engine.roots import solve_each
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array
from mortalitymodels.projection.predictor import Predictor, add_terms

LIMITS = (80.0, 102.0)
_ADULT, _OLD, _JOIN_END, _LAST_AGE = 15, 65, 70, 80
# MortCast's ultimate loading is level up to this single age, and up to 65-69 if abridged.
_MORTCAST_JOIN = 61
_TOLERANCE = 1e-8


def check_rotation(rotation: Any) -> tuple[float, float] | None:
    """The life expectancies at which rotation starts and ends, or None."""
    if isinstance(rotation, bool | np.bool_):
        return LIMITS if rotation else None
    if isinstance(rotation, str) and rotation == "mortcast":
        return LIMITS
    pair = isinstance(rotation, tuple | list) and len(rotation) == 2
    numbers = pair and all(isinstance(limit, Real) for limit in rotation)
    if numbers and 0 < rotation[0] < rotation[1] < np.inf:
        return float(rotation[0]), float(rotation[1])
    raise SpecificationError(
        'rotation must be True, False, "mortcast", or the rising life expectancies at which it '
        "starts and ends, as in (80, 102)."
    )


def ultimate_loading(beta: Array, ages: Array, mortcast: bool = False) -> Array:
    """Level to age 65, and from there on in proportion to `beta`, with the same total.

    MortCast joins at one age group, and its total takes no account of the groups' widths.
    """
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2]) * np.isfinite(beta)
    known = np.nan_to_num(beta)

    def mean(first: float, end: float) -> float:
        inside = np.minimum(ages + widths, end) - np.maximum(ages, first)
        return float(np.average(known, weights=inside.clip(0) + 1e-300))

    old, join, adult = _OLD, mean(_OLD, _JOIN_END), mean(_ADULT, _OLD)
    if mortcast:
        old = _MORTCAST_JOIN if _MORTCAST_JOIN in ages else _OLD
        join, widths = mean(old, old + 1), np.isfinite(beta) * 1.0
    total = known @ widths
    shape = np.where(ages < old, 1.0, known / (join or np.nan))
    if not (adult * total > 0 and join * total > 0 and shape @ widths > 0):
        raise SpecificationError(
            "rotation needs mortality to move the same way at working ages, at 65-69 and overall, "
            "and in this fit beta1 does not. Leave it out, or fit a longer period."
        )
    return shape * total / (shape @ widths)


class Rotation:
    """Turns an unrotated predictor into the rotated one."""

    def __init__(self, predictor: Predictor, limits: tuple[float, float], mortcast: bool) -> None:
        estimate, ages = predictor.estimate, predictor.grid.ages
        if ages[0] != 0 or ages[-1] < _LAST_AGE:
            raise SpecificationError(
                f"rotation follows life expectancy at birth, so it needs ages from 0 to "
                f"{_LAST_AGE} or more. This fit has {ages[0]} to {ages[-1]}."
            )
        additive = predictor.combine is add_terms and estimate.gamma is None
        if not additive or not predictor.period_names:
            raise SpecificationError(
                "rotation turns the beta of a Lee-Carter model, with no cohort term and no sum of "
                'components. Leave it out, or fit LeeCarter or GAPC("LC", ...).'
            )
        self.predictor, self.limits, self.mortcast = predictor, limits, mortcast
        self.beta = estimate.beta[0, :, 0]
        self.ultimate = ultimate_loading(self.beta, ages, mortcast)

    def _expectancy(self, columns: Array) -> Array:
        predictor = self.predictor
        with np.errstate(all="ignore"):
            rates = predictor.to_rates(columns.copy())
            rates[predictor.deathless_ages] = 0
            return life_expectancy(rates, predictor.grid, predictor.sex, Basis(0)).values

    def pivot(self, kappa: Array, jump_off: int) -> Array:
        """The value (sets, 1) of kappa1 (sets, years) at which rotation changes no rate.

        It is the jump-off's, so that the rates do not leap. MortCast turns about the mean rates.
        """
        return np.nanmean(kappa, axis=1, keepdims=True) if self.mortcast else kappa[:, [jump_off]]

    def weight(self, expectancy: Array) -> Array:
        """The ultimate loading's: the paper's (0.5 (1 + sin(π/2 (2w - 1))))^0.5 is sin(πw/2)."""
        start, end = self.limits
        return np.sin(np.pi / 2 * np.clip((expectancy - start) / (end - start), 0, 1))

    def apply(self, unrotated: Array, change: Array) -> Array:
        """Rotate (paths, ages, years), given kappa1's change (paths, years) from the pivot."""
        by_age = np.ascontiguousarray(unrotated.transpose(1, 0, 2))
        columns = by_age.reshape(len(by_age), -1)
        target = self._expectancy(columns)
        if np.isnan(target).any():
            raise SpecificationError(
                "rotation needs life expectancy at birth, and some age has no rate. Pool the "
                f"oldest ages with {Call('close_at')}, or leave rotation out."
            )
        turning = np.flatnonzero(target > self.limits[0])
        if not len(turning):
            return unrotated
        target = target[turning]
        turn = np.outer(self.ultimate - self.beta, self.weight(target))
        first = columns[:, turning] + turn * change.ravel()[turning]
        slope = (self.beta[:, None] + turn) / np.nanmax(abs(self.ultimate))
        roots, found = solve_each(
            lambda x: self._expectancy(first + slope * x) - target,
            np.zeros(len(target)),
            _TOLERANCE,
        )
        if not found.all():
            raise SpecificationError(
                f"The rotated rates cannot reach a life expectancy of {target[~found].min():.1f}, "
                "because beta1 has the other sign at the oldest ages. Use fewer steps, or pool "
                f"those ages with {Call('close_at')}."
            )
        columns[:, turning] = first + slope * roots
        return np.ascontiguousarray(by_age.transpose(1, 0, 2))
