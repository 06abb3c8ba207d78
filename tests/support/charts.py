"""Read what the charts of a page hold."""

import json
import re
from html import unescape

import numpy as np


class Chart:
    """As `charts.py` describes it. `values`, `least` and `most` are those of its first line."""

    def __init__(self, title, described):
        self.title = title
        vars(self).update(described)
        self.x = np.cumsum(self.steps)
        self.low, self.high = (np.array(edge or [], float) for edge in (self.low, self.high))
        first = self.lines[0] if self.lines else {"values": []}
        self.values, self.least, self.most = (
            np.array(first.get(part) or first["values"], float)
            for part in ("values", "least", "most")
        )


def charts(html, title=None):
    found = re.findall(r'<line-chart [^>]*aria-label="([^"]*)"[^>]*data-chart="([^"]*)"', html)
    every = (Chart(unescape(name), json.loads(unescape(data))) for name, data in found)
    return [one for one in every if title in (None, one.title)]
