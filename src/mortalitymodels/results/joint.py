"""`JointResults`: a fit to several populations, and each one's part of it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from mortalitymodels._util.text import listing
from mortalitymodels.data import side_by_side
from mortalitymodels.errors import SpecificationError
from mortalitymodels.grid import Key
from mortalitymodels.results.fit import Fit
from mortalitymodels.results.results import F, M, Results

if TYPE_CHECKING:
    from mortalitymodels._util.arguments import Seed
    from mortalitymodels.projection.populations import JointForecast, JointSimulation
    from mortalitymodels.results.bootstrap import BootstrapResults


class JointResults(Results[F, M]):
    """A model fitted to several populations: the usual results, and ``res["male"]``.

    Tables gain the population as their first level, except for parameters that all share.
    `forecast` and `simulate` model all the indexes together, and are indexed alike.

    Examples
    --------
    >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
    >>> res = mm.GAPC("common_factor", both.select(ages=(60, 89))).fit()
    >>> res.rates.shape, res["male"].rates.shape, res.forecast(10)["male"].rates.shape
    ((60, 39), (30, 39), (30, 10))
    """

    def __getitem__(self, key: Key) -> Results[Fit]:
        if key not in self._fit.populations:
            raise KeyError(
                f"There is no population {key!r}. The fit has {listing(map(repr, self))}."
            )
        return Results(self._fit.populations[key])

    def __iter__(self) -> Iterator[Key]:
        return iter(self._fit.populations)

    def __len__(self) -> int:
        return len(self._fit.populations)

    if TYPE_CHECKING:  # the same methods, which here give joint results

        def forecast(self, steps: int, **options: Any) -> JointForecast: ...  # type: ignore[override]
        def simulate(  # type: ignore[override]
            self, steps: int, paths: int = 1000, seed: Seed = None, **options: Any
        ) -> JointSimulation: ...
        def bootstrap(  # type: ignore[override]
            self, n: int, *args: Any, **options: Any
        ) -> BootstrapResults[JointSimulation]: ...

    def life_expectancy(self, age: Any, *args: Any, **options: Any) -> pd.DataFrame | Any:  # type: ignore[override]
        """Each population's life expectancy, in a column. The arguments are as for one.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> mm.GAPC("common_factor", both).fit().life_expectancy(65).shape
        (39, 2)
        """
        return side_by_side({k: self[k].life_expectancy(age, *args, **options) for k in self})

    def annuity(self, age: Any, **options: Any) -> pd.DataFrame | Any:  # type: ignore[override]
        """Each population's annuity, in a column. The arguments are as for one.

        Examples
        --------
        >>> both = mm.Populations({sex: mm.datasets.denmark(sex) for sex in ("female", "male")})
        >>> mm.GAPC("common_factor", both).fit().annuity(65, interest=0.03, year=2012).shape
        (2,)
        """
        return side_by_side({key: self[key].annuity(age, **options) for key in self})

    def _life_surface(self) -> NoReturn:
        raise SpecificationError(
            f"This takes one population. Choose it first, as in res[{next(iter(self))!r}]."
        )


def results_of(fit: Fit) -> Results[Any, Any]:
    return JointResults(fit) if fit.populations else Results(fit)
