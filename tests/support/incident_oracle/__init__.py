"""The incident detector for one device, a reading at a time, in plain double precision.

It shares only the constants with the product. NaN is unknown throughout, as it is there.
"""

from tests.support.incident_oracle.lifecycle import Oracle

__all__ = ["Oracle"]
