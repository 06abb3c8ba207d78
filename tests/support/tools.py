"""What a test does when a real tool is not installed."""

import os

import pytest


def missing(what):
    """Skip for a user, with what to install. In CI nothing may be skipped, so fail."""
    if os.environ.get("CI"):
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")
