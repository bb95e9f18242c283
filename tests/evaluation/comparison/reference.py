"""Results from another library, to check the comparison's statistics against."""

from unittest import mock


def statsmodels_holm(p_values):
    """Return statsmodels' Holm correction, without the slow garbage collection in each call."""
    from statsmodels.stats.multitest import multipletests

    with mock.patch("gc.collect"):
        return multipletests(p_values, method="holm")[1]
