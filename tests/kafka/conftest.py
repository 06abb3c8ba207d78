from contextlib import closing

import pytest

from tests.support.workers import Pipeline


@pytest.fixture
def pipeline(broker, tmp_path):
    with closing(Pipeline(broker, tmp_path)) as pipeline:
        yield pipeline
