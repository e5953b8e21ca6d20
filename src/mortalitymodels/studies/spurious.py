"""`spurious_cohort`: would the cohort index look the same if there were no cohort effect?"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from mortalitymodels import plotting
from mortalitymodels._util import reprs
from mortalitymodels._util.arguments import whole_number
from mortalitymodels.errors import ConvergenceWarning, DataError, SpecificationError, warn
from mortalitymodels.estimation.results import GAPCResults
from mortalitymodels.studies import spurious_share as ratings
from mortalitymodels.studies.spurious_period import PeriodSplit
from mortalitymodels.studies.spurious_refit import SURFACES, Trial, read_surface
from mortalitymodels.studies.spurious_share import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_PLOTTED_YEARS = 25
_CAUTIONS = (
    "A fitted surface can absorb part of a real cohort effect. A high share means that the shape "
    "of the index needs no cohort effect to explain it, not that none exists.",
    "A model that contains the surface scores zero by construction, so that surface cannot test "
    "it. A low share clears the index against this surface only.",
)


def spurious_cohort(res: GAPCResults, surface: Any = "linear") -> SpuriousCohort:
    """Test whether a fit's cohort index needs a cohort effect to explain it.

    A surface with no cohort effect is fitted to the data, and the model is refitted to that
    surface with the same cells, weights, family, constraints and penalties. Whatever cohort index
    it finds there is an artefact (Palin, *When is a cohort not a cohort?*).

    Parameters
    ----------
    res : results
        The fit of a model with a cohort term.
    surface : str or terms
        On the scale of the model's link:

        - "linear": alpha(x) + beta(x) t;
        - "palin": Palin's A + B x - C t + D x t;
        - "LC": Lee-Carter, alpha(x) + beta(x) kappa(t);
        - "LC2": Lee-Carter with two terms, the only one of these that can test H1 or RH;
        - the name, formula or terms of any other model with no cohort term.

    Returns
    -------
    SpuriousCohort
        With `gamma`, `synthetic_gamma`, `share`, `rating`, `verdict`, `summary` and `plot`.

    Examples
    --------
    >>> check = mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit())
    >>> round(check.share, 6), check.rating
    (1.0, 'largely spurious')
    """
    if not isinstance(res, GAPCResults):
        raise SpecificationError(
            'spurious_cohort takes the fit of a cohort model, as from mm.GAPC("APC", data).fit(), '
            f"not {type(res).__name__}."
        )
    if res.gamma is None:
        raise SpecificationError(
            f"{res._gapc.structure} has no cohort index to test. Give the fit of a model with "
            "one, such as APC, M7 or a formula with C(cohort)."
        )
    if min(res._cells.grid.shape) < 3:
        raise DataError("A surface needs three or more ages and years. Select more of them.")
    name, structure = read_surface(surface)
    score = Score(Trial(res, structure))
    check = SpuriousCohort(name, score)
    if check.rating == ratings.NOT_CONVERGED:
        warn(check.verdict, ConvergenceWarning)
    return check


class SpuriousCohort(reprs.Described):
    """A cohort index beside the one that the same model finds in a cohort-free surface.

    Attributes
    ----------
    surface : str
        The name of the surface.
    share : float
        The part of the index's variation that the surface reproduces:
        1 - Σ(gamma - synthetic_gamma)² / Σ gamma², each about its mean, and at least 0.
        It is 0 for an index that does not vary.
    rating : str
        "largely spurious" from a share of 0.75, "partly spurious" from 0.5, and otherwise
        "plausible"; or "inconclusive", "untestable", "no variation" or "not converged".

    Examples
    --------
    >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
    >>> mm.spurious_cohort(mm.GAPC("M6", data, clip_cohorts=3).fit(), surface="palin").rating
    'untestable'
    """

    def __init__(self, surface: str, score: Score) -> None:
        self.surface, self.share, self.rating = surface, score.share, score.rating
        self._score, self._fit = score, score.trial.fit
        self._split = PeriodSplit.of(score.trial)
        self._kinds = ["gamma", "difference"] + ["period", "improvement"] * bool(self._split)

    @property
    def gamma(self) -> pd.Series:
        """The fit's cohort index, by year of birth; NaN where clipped.

        Examples
        --------
        >>> len(mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit()).gamma)
        81
        """
        return pd.Series(self._score.gamma, self._fit._axis("cohort"), name="gamma", copy=True)

    @property
    def synthetic_gamma(self) -> pd.Series:
        """The cohort index that the model finds in the cohort-free surface.

        Examples
        --------
        >>> check = mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit())
        >>> round(float(check.synthetic_gamma[1910]), 3)
        0.164
        """
        return pd.Series(self._score.synthetic, self.gamma.index, name="synthetic_gamma", copy=True)

    @property
    def verdict(self) -> str:
        """The rating and its reason, in plain words.

        Examples
        --------
        >>> print(mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit()).verdict)
        Largely spurious: a surface with no cohort effect reproduces 100% of the variation...
        """
        return f"{self.rating.capitalize()}: {self._reason()}"

    def _reason(self) -> str:
        score, rating = self._score, self.rating
        reproduced = f"{self.share:.0%} of the variation in the cohort index"
        if rating == ratings.NOT_CONVERGED:
            reason = f"{score.unconverged}, so the share means nothing and there is no verdict."
            return reason + " The model also contains this surface." * score.trial.contained
        if rating == ratings.NO_VARIATION:
            extent = "is flat" if score.flat else "varies no more than sampling noise would make it"
            return f"the cohort index {extent}, so there is no cohort effect to explain."
        if rating == ratings.UNTESTABLE:
            return (
                f"the model contains the surface {self.surface!r}, and so fits it with no cohort "
                f"term. This surface cannot test it, and the share is no evidence. {self._remedy()}"
            )
        if rating == ratings.INCONCLUSIVE and score.masked:
            return (
                f"a surface with no cohort effect reproduces {reproduced}, and much of the rest is "
                "sampling noise. A larger clip_cohorts leaves out the noisiest cohorts."
            )
        if rating == ratings.INCONCLUSIVE:
            return (
                f"a surface with no cohort effect reproduces {reproduced}, but gives this model an "
                "index of another shape that is about as large, or larger. The index is probably "
                "a mixture of artefact and effect."
            )
        if rating == ratings.PLAUSIBLE:
            return f"a surface with no cohort effect reproduces only {reproduced}."
        reason = f"a surface with no cohort effect reproduces {reproduced}."
        if score.trial.contained:
            reason += " The other terms could fit it; constraints or penalties put it in the index."
        return reason

    @cached_property
    def _richer(self) -> list[SpuriousCohort]:
        """The checks on the named surfaces beyond this one that give a verdict."""
        names, checks = list(SURFACES), []
        for name in names[names.index(self.surface) + 1 if self.surface in names else 1 :]:
            try:
                score = Score(Trial(self._fit, read_surface(name)[1]))
            except (DataError, SpecificationError):
                continue  # too few ages or years for this surface
            if score.rating not in (ratings.UNTESTABLE, ratings.NOT_CONVERGED):
                checks.append(SpuriousCohort(name, score))
        return checks

    def _remedy(self) -> str:
        if not self._richer:
            return "Give as surface a richer model with no cohort term."
        other = self._richer[0]
        return f"The surface {other.surface!r} can, and reproduces {other.share:.0%} of the index."

    def _dissent(self) -> list[str]:
        """Where this surface does not reproduce the index, the first richer one that does."""
        if self.rating not in (ratings.PLAUSIBLE, ratings.INCONCLUSIVE):
            return []
        return [
            f"But the richer surface {other.surface!r} reproduces {other.share:.0%} of the index."
            for other in self._richer
            if other.rating in (ratings.LARGELY, ratings.PARTLY)
        ][:1]

    def _remarks(self) -> list[str]:
        notes, trial = list(filter(None, [self._fit._fragility])), self._score.trial
        if trial.refit is not None:
            if any(c.age_vector for c in self._fit._components("cohort")):
                notes.append("The refit keeps the fit's cohort loading, so that the units agree.")
            if trial.ridge is not None:
                notes.append(
                    "The refit keeps the fit's cohort tilt, which a surface barely determines. "
                    "The share is of the variation about that trend; tilt_profile() tests the tilt."
                )
        if self._split is not None and self.rating != ratings.NOT_CONVERGED:
            notes.append(self._split.note())
        return [*notes, *_CAUTIONS]

    def period_split(self, steps: int = 0) -> pd.DataFrame:
        """For APC, the period index as a spurious quadratic and the rest.

        Parameters
        ----------
        steps : int
            Continue for this many years, with the index on the straight line of a forecast.

        Returns
        -------
        DataFrame
            By year: "kappa", which is "spurious" plus "rest"; "improvement", the yearly fall in
            the rest; and "projected".

        Examples
        --------
        >>> check = mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit())
        >>> check.period_split(20)["improvement"][[2010, 2030]].round(4).tolist()
        [0.018, 0.0417]
        """
        if self._split is None:
            raise SpecificationError(
                "Only the period index of APC, alpha + kappa + gamma, over three or more years, "
                "splits into a spurious quadratic and the rest."
            )
        return self._split.frame(whole_number("steps", steps, 0))

    def summary(self) -> Summary:
        """The share, the verdict and the cautions.

        Examples
        --------
        >>> check = mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit())
        >>> "spurious quadratic" in str(check.summary())
        True
        """
        title, facts, notes = self._describe()
        return reprs.summary(title, facts, notes=notes)

    def plot(self, kind: str = "all", *, ax: Axes | None = None, axes: Any = None) -> Any:
        """Draw one picture and return its Axes, or all of them and return the Figure.

        Parameters
        ----------
        kind : str
            "gamma" for the two indexes, "difference" for what the surface leaves, or "all".
            APC also has "period" for the split and "improvement" for what a projection assumes.
        ax, axes
            Where to draw one picture, or all: two, or four for APC.

        Examples
        --------
        >>> check = mm.spurious_cohort(mm.GAPC("APC", mm.datasets.synthetic()).fit())
        >>> len(check.plot().axes)
        4
        """
        title = f"{self._fit._title()}: {self.rating} on the surface {self.surface!r}"
        return plotting.one_or_all(self._draw, self._kinds, kind, ax, axes, title)

    def _draw(self, kind: str, ax: Axes | None) -> Axes:
        if kind == "gamma":
            both = {"Data": self.gamma, "Cohort-free surface": self.synthetic_gamma}
            ax = plotting.lines(pd.DataFrame(both), ax=ax, ylabel="γ", title="Cohort index")
            # The legend gets a strip of its own, where it hides no spike.
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.15 * (high - low))
            ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small", borderpad=0)
            return ax
        if kind == "difference":
            gap = (self.gamma - self.synthetic_gamma).round(10)
            ax = plotting.lines(gap, ax=ax, ylabel="Difference in γ", title="Not reproduced")
            ax.axhline(0, color=plotting.GREY, linewidth=0.8)
            return ax
        frame = self.period_split(max(2, _PLOTTED_YEARS // self._fit._cells.grid.year_width))
        if kind == "period":
            names = {"kappa": "Period index", "spurious": "Spurious quadratic", "rest": "The rest"}
            ylabel, title = "κ", "Period index, projected linearly (dashed)"
        else:
            frame["improvement"] *= 100
            names = {"improvement": ""}
            ylabel, title = "Yearly fall in the rest, %", "Improvement that this assumes (dashed)"
        past = ~frame["projected"]
        for (column, name), colour in zip(names.items(), plotting.COLOURS, strict=False):
            values = frame[column]
            ax = plotting.lines(values[past], ax=ax, label=name or None, color=colour, ls="-")
            plotting.lines(values[~past], ax=ax, color=colour, ls="--", ylabel=ylabel, title=title)
        assert ax is not None
        return ax

    def _describe(self) -> tuple[str, dict[str, Any], list[str]]:
        facts = {
            "Surface": self.surface,
            "Cohorts": int(self.gamma.count()),
            "Index SD": float(f"{self.gamma.std():.3g}"),
            "Share": round(self.share, 3),
            "Rating": self.rating,
        }
        notes = [self.verdict, *self._dissent(), *self._remarks()]
        return f"Cohort check of {self._fit._title()}", facts, notes
