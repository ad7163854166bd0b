"""Curves against time, in a fixed number of points however long the run."""

import math

import numpy as np

from phasecool.analysis import Array

POINTS = 600


class History:
    """Weighted means in equal bins of time. It covers the last `span_s`, or with `is_whole` doubles that as needed."""

    def __init__(self, span_s: float, columns: int, *, is_whole: bool = False) -> None:
        self.span_s, self._is_whole = span_s, is_whole
        self._times_s = np.full(POINTS, -math.inf)  # of each bin's last entry
        self._sums = np.zeros((POINTS, 2, columns))

    def add(self, time_s: float, sums: Array) -> None:
        """`sums` is shaped (2, columns): the totals, and then their weights."""
        while self._is_whole and time_s >= self.span_s:
            self.span_s *= 2
            self._times_s = np.append(self._times_s.reshape(-1, 2).max(axis=1), np.full(POINTS // 2, -math.inf))
            merged = self._sums[0::2] + self._sums[1::2]
            self._sums = np.concatenate([merged, np.zeros_like(merged)])
        step = time_s * POINTS // self.span_s
        place = int(step) % POINTS
        if not self._times_s[place] > time_s - self.span_s / 2:  # it is from the previous turn of the ring
            self._sums[place] = 0
        self._times_s[place] = time_s
        self._sums[place] += sums

    def points(self, now_s: float) -> tuple[Array, Array]:
        """The times from now, oldest first, and the means shaped (columns, times). NaN where there was no entry."""
        shown = np.argsort(self._times_s)
        shown = shown[self._times_s[shown] >= now_s - self.span_s]
        totals, weights = self._sums[shown].transpose(1, 2, 0)
        return self._times_s[shown] - now_s, totals / np.where(weights, weights, np.nan)
