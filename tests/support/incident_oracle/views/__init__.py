"""In the order of the product's."""

from tests.support.incident_oracle.views.drift import Drift, Wear
from tests.support.incident_oracle.views.limit import Limit
from tests.support.incident_oracle.views.profile import Profile
from tests.support.incident_oracle.views.range import Range
from tests.support.incident_oracle.views.relation import Relation
from tests.support.incident_oracle.views.tails import Average, Dwell, Jump, Roughness

VIEWS = (
    Limit,
    Range,
    Profile,
    Relation,
    Drift,
    Wear,
    Dwell,
    Average,
    Roughness,
    Jump,
)
