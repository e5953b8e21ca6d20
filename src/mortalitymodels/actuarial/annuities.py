"""What an annuity pays and when, and its value on arrays of forces (..., ages, years)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import whole_number
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Array

Interest: TypeAlias = "float | pd.Series | Mapping[int, float] | Sequence[float] | Array"
Timing = Literal["advance", "arrears"]
Frequency = int | Literal["continuous"]
Fractional = Literal["woolhouse", "uniform", "constant-force"]
Status = Literal["single", "joint", "last-survivor", "reversionary"]

# No life outlasts this many years, so a larger number is a slip, such as a calendar year.
LONGEST = 200
# Gauss-Legendre points in a year of continuous payment: exact to 1e-12 for forces up to 10.
_POINTS = 12
# Each status as a sum of annuities that stop at the first death among some of the two lives.
STATUSES: dict[str, dict[tuple[int, ...], int]] = {
    "single": {(0,): 1},
    "joint": {(0, 1): 1},
    "last-survivor": {(0,): 1, (1,): 1, (0, 1): -1},
    "reversionary": {(1,): 1, (0, 1): -1},
}


@dataclass(frozen=True, eq=False)
class Curve:
    """Spot rates by term. Forward rates are level between terms, and the last spot rate holds."""

    terms: Array
    spots: Array

    def discount(self, times: Array) -> Array:
        forces = np.log1p(self.spots)
        within = np.interp(times, np.append(0, self.terms), np.append(0, self.terms * forces))
        return np.exp(-np.where(times > self.terms[-1], times * forces[-1], within))


def read_interest(interest: Interest) -> Curve:
    """One rate, spot rates labelled by term, or a list of them for terms 1, 2, ..."""
    try:
        if isinstance(interest, Real):
            terms, spots = np.zeros(1), np.array([interest], float)
        elif isinstance(interest, pd.Series | Mapping):
            curve = pd.Series(interest)
            order = np.argsort(terms := curve.index.to_numpy(float))
            terms, spots = terms[order], curve.to_numpy(float)[order]
        else:
            spots = np.array(interest, float)
            terms = np.arange(1.0, len(spots) + 1)
        valid = spots.ndim == 1 and len(spots) > 0 and (np.abs(spots) < 1).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        given = "these values" if isinstance(interest, pd.Series | np.ndarray) else repr(interest)
        raise SpecificationError(
            "interest must be a yearly rate between -1 and 1, as in 0.03 for 3%, or a Series of "
            f"such spot rates by term, not {given}."
        )
    from_zero = len(terms) > 1 and isinstance(interest, pd.Series) and terms[0] == 0
    if from_zero or not (terms[0] >= 0 and terms[-1] <= LONGEST and (np.diff(terms) > 0).all()):
        raise SpecificationError(
            "interest must be indexed by distinct terms in years from the valuation, as in 1, 2, "
            f"5, 10. These run from {terms[0]:g} to {terms[-1]:g}."
        )
    return Curve(terms, spots)


@dataclass(frozen=True, eq=False)
class Payments:
    """The terms of an annuity of 1 a year. See `LifeValues.annuity`."""

    curve: Curve
    timing: Timing = "advance"
    frequency: Frequency = 1
    deferred: int = 0
    term: int | None = None
    escalation: float = 0.0
    fractional: Fractional = "woolhouse"

    def __post_init__(self) -> None:
        if self.timing not in ("advance", "arrears"):
            raise SpecificationError(f"timing must be 'advance' or 'arrears', not {self.timing!r}.")
        if self.frequency != "continuous":
            whole_number("frequency, unless it is 'continuous',", self.frequency, 1, 366)
        whole_number("deferred", self.deferred, 0, LONGEST)
        if self.term is not None:
            whole_number("term", self.term, 0, LONGEST)
        if not isinstance(self.escalation, Real) or not -1 < float(self.escalation) < 1:
            raise SpecificationError(
                "escalation must be a yearly rate between -1 and 1, as in 0.02 for 2%, not "
                f"{self.escalation!r}."
            )
        if self.fractional not in ("woolhouse", "uniform", "constant-force"):
            raise SpecificationError(
                "fractional must be 'woolhouse', 'uniform' or 'constant-force', not "
                f"{self.fractional!r}."
            )

    @property
    def span(self) -> int | None:
        """The years until the last payment, unless that is for life."""
        return None if self.term is None else max(self.deferred + self.term, 1)

    @cached_property
    def dates(self) -> tuple[Array, Array]:
        """The times within a year at which it pays, or is taken to, and the amounts."""
        if self.frequency == "continuous":
            points, weights = np.polynomial.legendre.leggauss(_POINTS)
            times, amounts = (points + 1) / 2, weights / 2
        else:
            count = int(self.frequency)
            times = (np.arange(count) + (self.timing == "arrears")) / count
            amounts = np.full(count, 1 / count)
        if self.fractional == "woolhouse" and len(times) > 1:
            # Discounted survival is linear over the year, so only its two ends count.
            late = times @ amounts
            return np.array([0.0, 1.0]), np.array([1 - late, late])
        return times, amounts

    def horizon(self, rows: int) -> int:
        """The years to value one by one, after which each is like the one before."""
        return self.span or max(rows, self.deferred + 1, int(np.ceil(self.curve.terms[-1])) + 1)

    def certain(self, horizon: int) -> Array:
        """The present value of each payment (years, dates), were it sure to be made."""
        times, amounts = self.dates
        years = np.arange(horizon)[:, None]
        paid = years - self.deferred
        due = (paid >= 0) & (paid < (np.inf if self.term is None else self.term))
        sizes = due * amounts * (1.0 + self.escalation) ** np.maximum(paid, 0)
        return sizes * self.curve.discount(years + times)

    def made(self, lives: Sequence[Array], horizon: int) -> tuple[list[Array], Array]:
        """For each date, the chance (..., years on, years) that all `lives` are there for it.

        With that comes their total force in the last year.
        """
        lives = [held(forces, horizon) for forces in lives]
        total = sum(lives[1:], lives[0])
        living = alive(total)
        chances = [living * self._survival(lives, total, t) if t else living for t in self.dates[0]]
        return chances, total[..., -1, :]

    def by_year(self, chances: list[Array], last_force: Array) -> Array:
        """The value of each year's payments. For life, the last year has all later ones too."""
        certain = self.certain(chances[0].shape[-2])
        parts = [worth[:, None] * each for worth, each in zip(certain.T, chances, strict=True)]
        values = sum(parts[1:], parts[0])
        if self.term is None:
            last = np.where(last_force > 0, last_force, np.nan)
            decay = last + np.log1p(self.curve.spots[-1]) - np.log1p(self.escalation)
            if (decay <= 0).any():
                raise SpecificationError(
                    f"At interest={self.curve.spots[-1]:g} and escalation={self.escalation:g} the "
                    "annuity has no finite value: payments in the open age group grow faster "
                    "than its members die."
                )
            values[..., -1, :] /= -np.expm1(-decay)
        return values

    def value(self, lives: Sequence[Array], status: str) -> Array:
        """The present value (..., years) of a status on one life or two."""
        horizon = self.horizon(max(forces.shape[-2] for forces in lives))
        parts = [
            sign * self.by_year(*self.made([lives[k] for k in members], horizon)).sum(axis=-2)
            for members, sign in STATUSES[status].items()
        ]
        return np.maximum(sum(parts[1:], parts[0]), 0)

    def _survival(self, lives: Sequence[Array], total: Array, time: float) -> Array:
        """The chance that lives who start a year are all alive at a time within it."""
        if self.fractional == "uniform" and time < 1:
            first, *others = (1 + time * np.expm1(-forces) for forces in lives)
            return first * others[0] if others else first
        return np.exp(-time * total)


def held(forces: Array, rows: int) -> Array:
    """Exactly `rows` ages, the last force holding for any that are added."""
    if forces.shape[-2] >= rows:
        return forces[..., :rows, :]
    return forces[..., np.minimum(np.arange(rows), forces.shape[-2] - 1), :]


def alive(forces: Array) -> Array:
    """The chance of being alive at the start of each year."""
    logs = np.zeros(forces.shape)
    if forces.shape[-1] == 1:
        np.cumsum(-forces[..., :-1, :], axis=-2, out=logs[..., 1:, :])
    else:  # where cumsum would stride across the years, and be several times slower
        for row in range(1, forces.shape[-2]):
            np.subtract(logs[..., row - 1, :], forces[..., row - 1, :], out=logs[..., row, :])
    return np.exp(logs, out=logs)
