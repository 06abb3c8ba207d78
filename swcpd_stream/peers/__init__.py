"""Devices' summaries in, incidents by peers and cohorts' overviews out.

This is the worker's second job, and the last part of a back-test. The mathematics is in
`detection/peers`.
"""
