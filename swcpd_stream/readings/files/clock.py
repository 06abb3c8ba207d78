"""The times of a table. Unlike a topic, a file can be searched for how its dates are meant."""

import re

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.dates import DAY
from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.files.text import Text
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.times import Column, Times, parse_times, settle

YEAR_LAST = re.compile(r"(?<![\d/.:-])\d\d?[/-]\d\d?[/-](?:\d{4}|\d\d)\b")
TIME_OF_DAY = re.compile(r" *\d{1,4}:\d\d")


class TableClock:
    """Reads one time column, chunk after chunk."""

    def __init__(self, name: str, settings: PayloadSettings, source: Source, text: Text) -> None:
        self._name, self._settings, self._source, self._text = name, settings, source, text
        self._first: str | None = None
        self._latest: int | None = None

    def read(self, cells: Column, lines: NDArray[np.int64]) -> Times:
        if self._first is None:
            self._first = next((cell for cell in map(str, cells) if cell.strip()), None)
            self._settings = settle(cells, self._settings, self._name)
        elif self._settings.date_order == "auto" and YEAR_LAST.search(self._first):
            self._settle_order(cells)
        times = parse_times(cells, self._settings, self._name)
        if times.ambiguous is not None:
            self._look_ahead()
            times = parse_times(cells, self._settings, self._name)
        if times.ambiguous is not None:
            raise self._source.error(times.problems[times.ambiguous], int(lines[times.ambiguous]))
        if TIME_OF_DAY.match(self._first or ""):
            self._count_days(times.micros)
        return times

    def _settle_order(self, dates: Column) -> None:
        self._settings = settle(dates, self._settings)

    def _look_ahead(self) -> None:
        for piece in () if self._source.live else self._text.peek():
            self._settle_order(list(set(YEAR_LAST.findall(piece))))
            if self._settings.date_order != "auto":
                return

    def _count_days(self, micros: NDArray[np.int64]) -> None:
        """Without dates, a step of over half a day is taken to pass midnight the other way."""
        known = micros != NO_TIME
        if known.any():
            start = micros[known][0] if self._latest is None else self._latest
            steps = np.diff(micros[known], prepend=start)
            micros[known] = start + np.cumsum((steps + DAY // 2) % DAY - DAY // 2)
            self._latest = int(micros[known][-1])
