"""Spend less time on matplotlib in tests that do not look at the figures.

Both functions return a patch, to use as a decorator or in a `with` statement.
"""

from unittest import mock


def skip_figures():
    """Build figures as usual, but do not draw them, which is most of a small evaluation's time."""
    return mock.patch("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def draw_figures_once():
    """Lay out and draw each figure once, instead of once for each format, and save nothing."""
    drawn = []

    def savefig(figure, *_, **__):
        if figure not in drawn:
            drawn.append(figure)
            figure.draw_without_rendering()

    return mock.patch("matplotlib.figure.Figure.savefig", savefig)
