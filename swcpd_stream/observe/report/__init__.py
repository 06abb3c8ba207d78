"""The page that `swcpd detect --report` writes."""

from swcpd_stream.observe.report.page import Report

__all__ = ["Report"]
