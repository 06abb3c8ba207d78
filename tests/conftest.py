"""What all tests share."""

import os

import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support.kafka import broker  # noqa: F401  (one broker for all folders)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SWCPD_")]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def _no_log_level_from_an_earlier_command():
    structlog.reset_defaults()
