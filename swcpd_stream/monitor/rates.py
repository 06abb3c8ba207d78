"""Tell both detectors which features are counters, which they then watch by their rates."""

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.counters import GAUGE, SURE, CounterPool
from swcpd_stream.monitor.fleet import FeatureStage
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.settings.model import Profile, fits


class Rates(FeatureStage[CounterPool]):
    """The evidence is kept for named features too, so that a setting can be taken back."""

    section = "rates"

    def make_pool(self, profile: Profile, width: int) -> CounterPool:
        return CounterPool(width)

    def find_counters(self, placed: Placed) -> Array:
        """What each of the values is taken for, from `GAUGE` to `SURE`."""
        group, stream, values = placed
        runs, profile = stream.runs, self.fleet.profiles[group.profile]
        beliefs = self.pools[group].update(self.rows(runs.slots), runs.counts, values)
        for belief, patterns in (SURE, profile.counters), (GAUGE, profile.gauges):
            for features, members in self.fleet.by_feature_set(stream.slots) if patterns else ():
                named = [any(fits(name, one) for one in patterns) for name in features.names]
                beliefs[members[:, None], named] = belief
        return beliefs
