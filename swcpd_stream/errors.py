"""Errors, named by the response that they need."""


class DeadLetterError(Exception):
    """Set this record aside and carry on."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class RetryLaterError(Exception):
    """Hold the offsets and try again."""


class FixSettingsError(ValueError):
    """Stop until someone corrects the settings. Exit status 2."""


class StopError(Exception):
    """Stop, for a cause outside the settings, such as an unreadable file. Exit status 1."""
