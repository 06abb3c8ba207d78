"""Bytes to columns of readings: formats, timestamps and files."""
