"""Where a partition stands: committed as the offset's metadata, with a copy beside the state."""

import msgspec

from swcpd_stream.errors import StopError

FORMAT = 1


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True):
    swcpd: int = FORMAT
    offset: int  # The output of all records below this is published.
    replay_from: int  # All records below this are in saved snapshots.
    clock: tuple[int, ...] | None = None  # The partition's clock at `replay_from`.
    partitions: int  # How many the topic has.
    first_partitions: int  # How many it had when the group began.
    topic_id: str


class _Versioned(msgspec.Struct):
    swcpd: int


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    return msgspec.json.encode(checkpoint)


def decode_checkpoint(text: str | bytes | None) -> Checkpoint | None:
    """None for what another program wrote.

    >>> decode_checkpoint("reset by hand") is None
    True
    """
    try:
        version = msgspec.json.decode(text or "", type=_Versioned).swcpd
        if version > FORMAT:
            raise StopError(
                f"this group's checkpoints have format {version}, and this release reads only up "
                f"to {FORMAT}; run the newer release, or start another --group"
            )
        return msgspec.json.decode(text or "", type=Checkpoint)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
