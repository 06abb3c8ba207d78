"""What each field of a sample holds: numbers, labels or times."""

from functools import cached_property

import numpy as np

from swcpd_stream.inspection.samples import KEY, Fields
from swcpd_stream.inspection.series import Groups, Numbers, codes, count, share
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.dates import SECOND
from swcpd_stream.readings.devices import as_names
from swcpd_stream.readings.fields import words
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.times import parse_times
from swcpd_stream.readings.values import MEASURE

_HUGE = 1e150  # Sums and differences of smaller numbers cannot overflow.


class Column:
    def __init__(self, path: str, fields: Fields) -> None:
        self.path, self.values, self._fields = path, fields.columns[path], fields
        self.words = words(path.rpartition(".")[2])

    @cached_property
    def _parsed(self) -> list[float | None]:
        return list(map(self._fields.number, self.values))

    @cached_property
    def numbers(self) -> Numbers:
        """NaN where there is none."""
        return np.array(self._parsed, np.float64).clip(-_HUGE, _HUGE)

    @cached_property
    def is_text(self) -> bool:
        texts = self._parsed.count(None)
        return self.path == KEY or texts > int(np.count_nonzero(~np.isnan(self.numbers)))

    @property
    def is_number(self) -> bool:
        return not self.is_text and not np.isnan(self.numbers).all()

    @property
    def is_measure(self) -> bool:
        """Whether it is text such as `21.5 kPa`, which is a number in all but its spelling."""
        return share(np.array([bool(MEASURE.fullmatch(name)) for name in self.names[:200]])) > 0.9

    @cached_property
    def names(self) -> list[str]:
        return as_names(self.values)

    @cached_property
    def groups(self) -> Groups:
        return codes(self.names)

    @property
    def is_label(self) -> bool:
        """Whether nearly every row has text or a whole number here, and the values recur."""
        if not self.is_text and share(self.numbers == np.rint(self.numbers)) < 0.95:
            return False
        filled = self.names.count("") <= 0.05 * len(self.names)
        return filled and 2 * count(self.groups) <= len(self.names)

    def seconds(self, payload: PayloadSettings) -> Numbers:
        """The values read as times, and NaN where they are none."""
        micros = parse_times(self.values, payload, self.path).micros
        return np.where(micros == NO_TIME, np.nan, micros / SECOND)


def columns_of(fields: Fields) -> dict[str, Column]:
    return {path: Column(path, fields) for path in fields.columns}
