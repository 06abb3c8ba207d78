"""Check the worker's topics, and create or grow those that it writes."""

from dataclasses import dataclass

import structlog

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.kafka.cluster import Cluster, ClusterError, Topic, missing_topic
from swcpd_stream.settings.model import KafkaSettings

COMPACTED = {"cleanup.policy": "compact"}
# The newest segment is never compacted, so short segments keep a restore short.
SHORT_SEGMENTS = {"segment.bytes": str(64 * 2**20), "segment.ms": "600000"}
MESSAGE_BYTES = 1_000_000  # The client's default, just below the broker's.

log = structlog.get_logger()


@dataclass(frozen=True)
class Layout:
    """The topics as they stand."""

    inputs: dict[str, Topic]
    states: dict[str, Topic]  # By input topic.

    def identity(self, topic: str) -> tuple[str, str]:
        return self.inputs[topic].id, self.states[topic].id


def prepare_topics(cluster: Cluster, kafka: KafkaSettings) -> Layout:
    found = cluster.describe([*kafka.input_topic, *_written(kafka)])
    for name in kafka.input_topic:
        if name not in found:
            raise missing_topic(name, kafka)
    refusals = []
    for name, partitions in _wanted(kafka, found).items():
        try:
            found[name] = _provide(cluster, name, found.get(name), partitions)
        except ClusterError as error:
            if error.cause != "not_allowed":
                raise
            refusals.append(str(error))
    if refusals:
        raise ClusterError("not_allowed", "; ".join(refusals))
    return Layout(
        inputs={name: found[name] for name in kafka.input_topic},
        states={name: found[kafka.state(name)] for name in kafka.input_topic},
    )


def check_topics(cluster: Cluster, kafka: KafkaSettings) -> int:
    """Refuse topics that would break the guarantee. Returns the largest message that all take."""
    configs = {name: cluster.configuration(name) for name in [*kafka.input_topic, *_written(kafka)]}
    for name in kafka.input_topic:
        if (
            "compact" in configs[name].get("cleanup.policy", "")
            and kafka.delivery == "exactly-once"
        ):
            raise FixSettingsError(
                f"input topic {name} is compacted, so a replay could meet other records; "
                "set its cleanup.policy to delete, or use --delivery at-least-once"
            )
        policy = configs[kafka.state(name)].get("cleanup.policy", "compact")
        if policy != "compact":
            raise FixSettingsError(
                f"state topic {kafka.state(name)} has cleanup.policy={policy}, so retention would "
                "delete the snapshots of quiet devices; set cleanup.policy=compact"
            )
    limits = [configs[name].get("max.message.bytes") for name in _written(kafka)]
    limits.append(kafka.client.get("message.max.bytes"))
    return min([MESSAGE_BYTES, *(int(limit) for limit in limits if limit)])


def _written(kafka: KafkaSettings) -> list[str]:
    outputs = [kafka.output_topic, kafka.notices, kafka.dead_letters]
    return list(dict.fromkeys([*outputs, *map(kafka.state, kafka.input_topic)]))


def _wanted(kafka: KafkaSettings, found: dict[str, Topic]) -> dict[str, int | None]:
    """The topics written, each state topic with the partitions that it needs."""
    states = {kafka.state(name): found[name].partitions for name in kafka.input_topic}
    return {name: states.get(name) for name in _written(kafka)}


def _provide(cluster: Cluster, name: str, topic: Topic | None, partitions: int | None) -> Topic:
    if topic is None:
        topic = _create_state(cluster, name, partitions) if partitions else cluster.create(name)
        log.info("topic_created", topic=name, partitions=topic.partitions)
    elif partitions and topic.partitions < partitions:
        topic = cluster.grow(name, partitions)
        log.info("topic_grown", topic=name, partitions=topic.partitions)
    return topic


def _create_state(cluster: Cluster, name: str, partitions: int) -> Topic:
    try:
        return cluster.create(name, partitions, COMPACTED | SHORT_SEGMENTS)
    except ClusterError:
        # Managed clusters often forbid short segments.
        return cluster.create(name, partitions, COMPACTED)
