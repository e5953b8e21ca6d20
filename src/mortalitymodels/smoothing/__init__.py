"""Two-dimensional Poisson P-splines, and rates of mortality improvement."""

from mortalitymodels.smoothing.extrapolation import SmoothForecast
from mortalitymodels.smoothing.improvement import improvements, plot_improvements
from mortalitymodels.smoothing.psplines import smooth
from mortalitymodels.smoothing.results import SmoothResults

__all__ = ["SmoothForecast", "SmoothResults", "improvements", "plot_improvements", "smooth"]
