import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mortalitymodels import plotting
from mortalitymodels.errors import SpecificationError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FRAME = pd.DataFrame(
    np.arange(1.0, 13).reshape(4, 3),
    index=pd.Index([0, 1, 5, 10], name="age"),
    columns=pd.Index([2000, 2001, 2002], name="year"),
)
SERIES = FRAME.loc[0]
QUANTILES = pd.DataFrame({0.05: SERIES - 1, 0.5: SERIES, 0.95: SERIES + 1})
PLOTS = {
    "lines": lambda **k: plotting.lines(FRAME.T, log=True, **k),
    "band": lambda **k: plotting.band(SERIES, SERIES - 1, SERIES + 1, **k),
    "fan": lambda **k: plotting.fan(QUANTILES, history=SERIES, observed=SERIES, **k),
    "scatter": lambda **k: plotting.scatter(SERIES, zero=True, **k),
    "heat_map": lambda **k: plotting.heat_map(FRAME, **k),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_uses_the_given_axes_whole_years_and_no_global_setting(name):
    figure, ax = plt.subplots()
    settings = plt.rcParams.copy()
    assert PLOTS[name](ax=ax, title=r"US$ \nonsense in $") is ax
    figure.canvas.draw()
    assert ax.get_xlabel() == "Year"
    assert all(tick.get_text().isdigit() for tick in ax.get_xticklabels())
    assert plt.get_fignums() == [figure.number]
    assert plt.rcParams == settings
    assert pickle.loads(pickle.dumps(figure)).axes


def test_lines_take_new_colours_and_many_get_a_colour_bar():
    ax = plotting.lines(SERIES, label="A")
    plotting.lines(FRAME.T, ax=ax)
    assert [line.get_color() for line in ax.lines] == list(plotting.COLOURS[:5])
    assert ax.get_legend().get_texts()[1].get_text() == "Age 0"
    many = plotting.lines(pd.DataFrame(np.ones((3, 20))).rename_axis(columns="year"))
    assert many.get_legend() is None
    assert many.figure.axes[1].get_ylabel() == "Year"


def test_a_fan_names_its_level():
    assert plotting.fan(QUANTILES).get_legend_handles_labels()[1] == ["90%"]


def test_uneven_groups_get_their_heights_and_gaps_are_grey():
    mesh = plotting.heat_map(FRAME.where(FRAME != 5)).collections[0]
    assert np.diff(mesh.get_coordinates()[:, 0, 1]).tolist() == [1, 4, 5, 5]
    red, green, blue, opacity = mesh.to_rgba(mesh.get_array())[1, 1]
    assert red == green == blue < opacity == 1


def test_an_outlier_does_not_wash_out_a_diverging_map():
    values = np.random.default_rng(0).normal(1, size=(30, 30))
    values[0, 0] = -1000
    mesh = plotting.heat_map(pd.DataFrame(values), kind="diverging").collections[0]
    low, high = mesh.get_clim()
    assert -low == high < 5
    assert mesh.colorbar.extend == "both"


@pytest.mark.parametrize("kind", ["sequential", "diverging", "sign"])
@pytest.mark.parametrize("value", [0, np.nan])
def test_flat_and_empty_maps_have_a_scale(kind, value):
    low, high = plotting.heat_map(FRAME * value, kind=kind).collections[0].get_clim()
    assert low < high


def test_qq_puts_normal_quantiles_on_the_diagonal():
    points = plotting.qq([0.6744898, np.nan, -0.6744898]).collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 0], points[:, 1], rtol=1e-6)


def test_panels_make_or_check_axes():
    assert len(plotting.panels(5)[0].axes) == 5
    figure, grid = plt.subplots(2, 2)
    assert plotting.panels(3, axes=grid) == (figure, list(grid.flat)[:3])
    with pytest.raises(SpecificationError, match="5 matplotlib Axes"):
        plotting.panels(5, axes=grid)


def test_a_notebook_shows_each_figure_once():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    start = "%matplotlib inline\nfrom mortalitymodels.plotting import *"
    cells = [start, "panels(2)[0]", "figure = panels(2)[0]", "panel()", "display(panels(2)[0])"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.execute(notebook, kernel_name="python3")
    shown = [sum("image/png" in o.get("data", {}) for o in c.outputs) for c in notebook.cells]
    assert shown == [0, 1, 1, 1, 1]


def test_the_shared_helpers():
    ax = plotting.panel()
    assert plotting.panel(ax) is ax
    assert plotting.finish(ax, ylabel="Deviance").get_ylabel() == "Deviance"
    both = plotting.one_or_all(lambda _, ax: plotting.panel(ax), "ab", "all", None, None, "Both")
    assert len(both.axes) == 2
    assert (plotting.round_ages(np.arange(55, 90), 4) + 55).tolist() == [60, 70, 80]


@pytest.mark.parametrize("layout", ["constrained", None])
def test_no_legend_hides_a_line(layout):
    figure, ax = plt.subplots(figsize=(4, 3), layout=layout)
    plotting.lines(pd.DataFrame({f"Line {k}": [k, 5 - k, k] for k in range(6)}), ax=ax)
    figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1)
    for line in ax.lines:
        assert not line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False)


def test_panels_get_distinct_titles_and_ticks_no_offset():
    def draw(kind, ax):
        return plotting.lines(SERIES / 1e4 + 15, ax=ax, title="Index" if "k" in kind else None)

    figure = plotting.one_or_all(draw, ["kappa1", "kappa2", "age"], "all", None, None, "All")
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["Index (κ₁)", "Index (κ₂)", "By age"]
    assert figure.axes[0].yaxis.get_offset_text().get_text() == ""


@pytest.mark.parametrize("kind", ["sequential", "diverging", "sign", "improvement"])
def test_red_is_worse_mortality_in_every_map(kind):
    worse = -1 if kind == "improvement" else 1
    mesh = plotting.heat_map(pd.DataFrame([[worse, -worse]]), kind=kind).collections[0]
    colours = mesh.to_rgba(mesh.get_array())[0]
    redness = colours[:, 0] - colours[:, 1]
    assert redness[0] > 0.3 > redness[1]


def test_an_exploding_fan_does_not_flatten_its_line():
    quantiles = pd.DataFrame({0.05: SERIES / 1e30, 0.5: SERIES, 0.95: SERIES * 1e30})
    low, high = plotting.fan(quantiles, log=True).get_ylim()
    assert 1e-3 < low < 1 and 3 < high < 1e3
