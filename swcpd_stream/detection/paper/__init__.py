"""The method of Jacob, Prenkaj, Shao and Kasneci (TMLR 2026), as its text gives it."""

from swcpd_stream.detection.paper.explain import compare
from swcpd_stream.detection.paper.pool import PaperPool, warm_up

__all__ = ["PaperPool", "compare", "warm_up"]
