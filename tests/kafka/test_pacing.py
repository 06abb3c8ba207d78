"""The pace of snapshots and the size of commits, against a model of the cluster."""

import pytest

from swcpd_stream.kafka.pacing import CommitSize, SnapshotPace

DEVICES, RECORD, SNAPSHOT = 100, 150, 20_000
MOST_BYTES, MOST_RECORDS, TIMEOUT = 8 * 2**20, 20_000, 15


def play(pace, rounds, cycles):
    """Each device reports once a round. Gives the bytes saved, and the most rounds to replay."""
    unsaved, written, longest = {}, 0, 0
    for now in range(rounds):
        unsaved |= {device: unsaved.get(device, now) for device in range(DEVICES)}
        pace.note_input(DEVICES * RECORD)
        pace.advance(len(unsaved), cycles)
        while pace.is_due:
            longest = max(longest, now - unsaved.pop(next(iter(unsaved))))
            pace.note_saved(1, SNAPSHOT)
            written += SNAPSHOT
    return written, longest


@pytest.mark.parametrize("cycles", [1 / 400, 1 / 60, 1, 60], ids=["150 ms", "1 s", "1 min", "1 h"])
def test_snapshots_cost_less_than_twice_the_input_and_a_replay_stays_bounded(cycles):
    written, longest = play(SnapshotPace(), 1000, cycles)
    assert 0 < written <= 1.5 * 1000 * DEVICES * RECORD + SNAPSHOT
    assert longest <= 1 + max(1 / cycles, SNAPSHOT / RECORD / 1.5)


def test_a_backlog_is_saved_in_few_turns_and_no_more_often_for_that():
    pace, turns = SnapshotPace(is_expiring=True), []
    for _ in range(600):
        pace.advance(2400, 1 / 600, is_behind=True)
        if pace.is_due:
            turns.append(int(pace.due))
            pace.note_saved(turns[-1], 0)
    assert len(turns) <= 25
    assert 2400 <= sum(turns) <= 2500


def test_a_lone_device_does_not_wait_for_the_turn_of_a_crowd_that_has_gone():
    pace = SnapshotPace(is_expiring=True)
    for unsaved, cycles in (2400, 0.001), (0, 0.001), (1, 1):
        pace.advance(unsaved, cycles, is_behind=True)
    assert pace.is_due


def test_saves_that_retention_forces_leave_no_debt():
    pace = SnapshotPace(is_expiring=True)
    assert play(pace, 10, 1) == (10 * DEVICES * SNAPSHOT, 0)
    pace.is_expiring = False
    assert play(pace, 10, 1)[0] > 0


def commit(size, bytes_a_second, output_a_record):
    """One batch's output, and snapshots in the room that is left. Whether it passed."""
    output = size.batch_records * output_a_record
    total = max(output, size.bytes)
    seconds = total / bytes_a_second
    size.note_commit(min(seconds, TIMEOUT), total, output, passed=seconds < TIMEOUT)
    return seconds < TIMEOUT


@pytest.mark.parametrize("output_a_record", [0, 2_000, 66_000])
@pytest.mark.parametrize("quota", [20_000, 250_000])
def test_commits_shrink_until_they_pass_a_quota_and_grow_once_it_is_lifted(quota, output_a_record):
    size = CommitSize(MOST_BYTES, MOST_RECORDS, TIMEOUT)
    passed = [commit(size, quota, output_a_record) for _ in range(100)]
    assert all(passed[5:])
    for _ in range(40):
        commit(size, 10**9, 0)
    assert (size.bytes, size.batch_records) == (MOST_BYTES, MOST_RECORDS)


def test_commit_that_a_rebalance_refuses_at_once_changes_no_limit():
    size = CommitSize(MOST_BYTES, MOST_RECORDS, TIMEOUT)
    before = (size.bytes, size.batch_records)
    size.note_commit(0.05, size.bytes, size.bytes, passed=False)
    assert (size.bytes, size.batch_records) == before
