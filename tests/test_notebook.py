"""Pictures in Jupyter, whose inline backend shows the figures that are still open when a cell ends."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from hifoopy._plots import plot_design
from hifoopy._system import System


@pytest.mark.parametrize("backend", ["inline", "module://matplotlib_inline.backend_inline", "qtagg"])
def test_a_figure_shown_as_the_value_of_a_cell_is_not_shown_again(backend, monkeypatch):
    plt.switch_backend("agg")
    figure = plot_design([System(-np.eye(1), *np.ones((3, 1, 1)), 0)], [], [], "value")
    monkeypatch.setattr(plt, "get_backend", lambda: backend)
    assert plt.fignum_exists(figure.number)  # for a plot in the middle of a cell
    figure._repr_mimebundle_(include=None, exclude=None)
    assert plt.fignum_exists(figure.number) == (backend == "qtagg")
    plt.close(figure)
