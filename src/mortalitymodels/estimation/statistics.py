"""A result's attributes that have statsmodels' names and meanings."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortalitymodels._util.arguments import normal_margin
from mortalitymodels.engine.likelihood import CANONICAL, GAUSSIAN, POISSON, Likelihood
from mortalitymodels.errors import warn
from mortalitymodels.estimation.fitted import Fitted
from mortalitymodels.estimation.prediction import predict
from mortalitymodels.grid import Array


class Statistics(Fitted):
    def _labelled(self, values: Array, name: str | None = None) -> pd.Series:
        return pd.Series(values[self._compiled.known], self._compiled.labels, name=name)

    @property
    def params(self) -> pd.Series:
        """Every estimated parameter, labelled as in constraints.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().params.index[[0, -1]].tolist()
        ['alpha[0]', 'kappa1[2012]']
        """
        return self._labelled(self._values)

    @cached_property
    def _user_covariance(self) -> Array:
        to_user = self._compiled.steps_to_user
        return to_user(to_user(self._unit_covariance).T)

    @cached_property
    def _errors(self) -> Array:
        errors = np.sqrt(np.maximum(self.scale * self._user_covariance.diagonal(), 0.0))
        return np.where(self._compiled.known, errors, np.nan)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params` under the constraints, which make it singular.

        With a penalty it is the Bayesian covariance, the inverse of information plus penalty.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().cov_params().shape
        (239, 239)
        """
        known, labels = self._compiled.known, self._compiled.labels
        covariance = self._user_covariance[np.ix_(known, known)]
        return pd.DataFrame(self.scale * (covariance + covariance.T) / 2, labels, labels)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params` under the constraints.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male")).fit()
        >>> round(float(res.bse["alpha[65]"]), 3)
        0.007
        """
        return self._labelled(self._errors)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence limits of `params`, in columns "lower" and "upper".

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().conf_int(0.1).shape
        (239, 2)
        """
        margin = normal_margin(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @property
    def nobs(self) -> int:
        """The number of cells used.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().nobs
        3900
        """
        return int(self._cells.used.sum())

    @property
    def n_params(self) -> float:
        """The rank less the restrictions; with a penalty, the effective dimension.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().n_params
        237
        """
        return self._n_params

    @property
    def df_resid(self) -> float:
        """`nobs` less `n_params`.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().df_resid
        3663
        """
        return self.nobs - self.n_params

    @cached_property
    def _deviances(self) -> Array:
        return np.maximum(2 * self._cells.likelihood.half_deviances(self._mean), 0.0)

    @cached_property
    def _pearson(self) -> Array:
        likelihood = self._cells.likelihood
        deviation = np.sqrt(np.maximum(likelihood.variance(self._mean), 1e-300))
        return (likelihood.response - self._mean) / deviation * np.sqrt(likelihood.weight)

    @cached_property
    def _signed_roots(self) -> Array:
        return np.sign(self._cells.likelihood.response - self._mean) * np.sqrt(self._deviances)

    @property
    def deviance(self) -> float:
        """The deviance, cells with no deaths included, and any penalty not.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male")).fit()
        >>> bool(abs(res.deviance - (res.resid_deviance**2).sum()) < 1e-6)
        True
        """
        return float(self._deviances.sum())

    @property
    def scale(self) -> float:
        """The dispersion behind the standard errors.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().scale
        1.0
        """
        option = self._scale_option or ("X2" if self._gapc._family.name == GAUSSIAN else 1.0)
        if not isinstance(option, str):
            return option
        if self.df_resid < 1e-6:
            warn("The model has a parameter for every cell, so its scale cannot be estimated.")
            return np.nan
        total = self.deviance if option == "dev" else float((self._pearson**2).sum())
        return total / self.df_resid

    @property
    def llf(self) -> float:
        """The log-likelihood. It does not depend on ``scale=``.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().llf < 0
        True
        """
        return self._cells.likelihood.loglike(self.deviance)

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 n_params - 2 llf``.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male")).fit()
        >>> round(res.aic + 2 * res.llf)
        474
        """
        return 2 * self.n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian criterion from the likelihood, ``log(nobs) n_params - 2 llf``.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male")).fit()
        >>> res.bic > res.aic
        True
        """
        return float(np.log(self.nobs) * self.n_params - 2 * self.llf)

    @property
    def ssr(self) -> float:
        """A Gaussian fit's weighted sum of squared residuals.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> res = mm.GAPC("LC", data, "gaussian").fit()
        >>> res.ssr == res.deviance
        True
        """
        if self._gapc._family.name != GAUSSIAN:
            raise AttributeError('ssr belongs to family="gaussian". This fit has a deviance.')
        return self.deviance

    @property
    def llf_poisson(self) -> float | None:
        """The Poisson log-likelihood of the fitted rates on the cells used, in any family.

        It is None without exposures.

        Examples
        --------
        >>> data = mm.datasets.denmark("male").select(ages=(55, 89))
        >>> mm.GAPC("LC", data, "gaussian").fit().llf_poisson < mm.GAPC("LC", data).fit().llf
        True
        """
        cells, used = self._cells, self._cells.used
        if "exposure" not in cells.columns or not self._gapc._family.models_rates:
            return None
        observed, exposure, fitted = (
            np.where(used, values, 1.0)
            for values in (
                cells.columns["rate"],
                cells.columns["exposure"],
                self._to_rates(self._eta),
            )
        )
        same = self._gapc._family.name != GAUSSIAN
        prior = cells.likelihood.prior if same else used.astype(float)
        poisson = Likelihood(POISSON, CANONICAL[POISSON], observed, exposure, prior)
        return poisson.loglike(2 * float(poisson.half_deviances(fitted).sum()))

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of ``model.endog`` in each cell used. ``unstack()`` gives age by year.

        Examples
        --------
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male")).fit()
        >>> round(res.fittedvalues.sum()) == round(res.model.endog.sum())
        True
        """
        return self._gapc._by_cell(self._gapc._as_endog(self._mean))

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals of the cells used, not divided by the scale.

        Examples
        --------
        >>> mm.GAPC("LC", mm.datasets.denmark("male")).fit().resid_deviance.unstack().shape
        (100, 39)
        """
        return self._gapc._by_cell(self._signed_roots)

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals of the cells used, not divided by the scale.

        Examples
        --------
        >>> len(mm.GAPC("LC", mm.datasets.denmark("male")).fit().resid_pearson)
        3900
        """
        return self._gapc._by_cell(self._pearson)

    def predict(self, exog: Any = None, *, which: str = "mean") -> pd.Series:
        """Predictions for cells of the fitted ages and years. Later years need `forecast`.

        Parameters
        ----------
        exog : DataFrame or MortalityData, optional
            Rows with "age" and "year". Columns "exposure", "offset" and covariates replace the
            data's own. By default, the cells used.
        which : {"mean", "rate", "linear"}
            The mean of the response, the central rate, or the predictor.

        Examples
        --------
        >>> import pandas as pd
        >>> res = mm.GAPC("LC", mm.datasets.denmark("male")).fit()
        >>> res.predict(pd.DataFrame({"age": [65], "year": [2010], "exposure": [1000]})).round()
        0    16.0
        dtype: float64
        """
        return predict(self, exog, which)
