"""Readings to events: which device sits where, time order, silence and snapshots."""
