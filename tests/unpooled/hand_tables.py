"""Counted tables written out by hand, on the support 0, 10, 20, ..."""

import numpy as np

from pymc_quantile.data.tabulation import CensoredRows, Tabulation


def table(counts, intervals=(), **options):
    """``intervals`` are the first group's censored values, as (first cell, last cell)."""
    counts = np.atleast_2d(counts)
    first, last = np.array(intervals, np.int64).reshape(-1, 2).T
    rows = CensoredRows(0 * first, first, last, np.ones_like(first), np.arange(len(first)))
    labels = np.array([f"g{group}" for group in range(len(counts))])
    return Tabulation(10 * np.arange(counts.shape[1]), counts, labels, censored=rows, **options)
