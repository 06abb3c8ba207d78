"""Each short cut from text to numbers gives what the plain parser does."""

import math
import random

import numpy as np
import pyarrow as pa
import pytest

from swcpd_stream.readings import numbers
from swcpd_stream.readings.columns import to_matrix
from swcpd_stream.readings.files.cells import Cells
from swcpd_stream.readings.files.dialect import dialect_of

PIECES = [*"0011599..,,eE+-_ %(\u2212\uff11", "000", "480", "inf", "NaN", "true", "n/a", "x", "T"]
PIECES += ["12345678", "e999", "unavailable", "#DIV/0!", "\t", "\uff0e"]
_RANDOM = random.Random(0)
TEXTS = sorted({"".join(_RANDOM.choices(PIECES, k=_RANDOM.randint(0, 5))) for _ in range(6000)})


@pytest.mark.parametrize("decimal", ".,")
def test_arrow_reads_a_cell_as_the_plain_parser_does(decimal):
    dialect, one = dialect_of(["x"], [], 1), np.zeros(1, np.intp)
    tables = (Cells(dialect, one, one, pa.record_batch({"x": [text]})) for text in TEXTS)
    found = [cells.numbers("x", decimal)[0] for cells in tables]
    assert sum(map(math.isfinite, found)) > 100
    plain = [numbers.read_number(text, decimal) for text in TEXTS]
    np.testing.assert_array_equal(found, np.array(plain, float))


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("others", [[], [1.5, 7, True, None, 10**400, math.inf]])
def test_column_of_a_payload_is_read_as_each_value_alone(others, decimal):
    column = others + TEXTS
    values, words = to_matrix([column], [False], decimal)
    plain = [numbers.as_number(value, decimal) for value in column]
    assert words[:, 0].tolist() == [number is None for number in plain]
    np.testing.assert_array_equal(values[:, 0], np.array(plain, float))
