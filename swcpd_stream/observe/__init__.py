"""Metrics, logs, health routes, the status page and the report."""
