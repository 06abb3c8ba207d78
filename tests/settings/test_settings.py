from datetime import timedelta

import pytest

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.kafka.state_log import StateLog, settings_entry
from swcpd_stream.settings.load import load_settings, settings_from, with_deciding
from swcpd_stream.settings.mismatches import check_topic_names
from swcpd_stream.settings.model import cgroup_memory_limit
from swcpd_stream.settings.parsers import Condition


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "settings.toml").write_text(text, encoding)
        return tmp_path / "settings.toml"

    return write


def test_flags_beat_variables_and_variables_beat_the_file(config):
    path = config('window = 16\ntop = 1\nseed = 1\n[kafka]\n"client.id" = "file"\nlinger.ms = 1')
    variables = {"SWCPD_WINDOW": "32", "SWCPD_TOP": "2", "SWCPD_KAFKA_LINGER_MS": "2"}
    settings = load_settings(path, variables, {"window": "48"})
    detector = settings.default.detector
    assert (detector.window, detector.top, detector.seed) == (48, 2, 1)
    assert settings.kafka.client == {"client.id": "file", "linger.ms": "2"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_file_is_read_as_windows_saves_it(config, encoding):
    path = config('features = ["Tür"]\r\nfalse-alarm-every = "30d"\r\n', encoding)
    profile = load_settings(None, {"SWCPD_CONFIG": str(path)}, {}).default
    assert (profile.features, profile.detector.false_alarm_every) == (("Tür",), timedelta(30))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"windw": 32}, "'windw'; the nearest is window"),
        ({"method": "papr"}, "method is 'papr'; the nearest is paper"),
        ({"window": 33}, "window is 33; use an even number"),
        ({"window": "big"}, "window is 'big'; use a number"),
        ({"window": True}, "window is True; use a number"),
        ({"false_alarm_every": "often"}, "or a duration such as 30d"),
        ({"interval": 5}, "interval is 5; use a duration"),
        ({"interval": "5M"}, "use a duration"),
        ({"timezone": "Europe/Berln"}, "the nearest is Europe/Berlin"),
        ({"max_drift": 3}, "name the feature"),
        ({"when": "mode > auto"}, "compare text with == or != only"),
        ({"when": "a > 1 or b > 1"}, "joined by and"),
        ({"when": "running or starting"}, "joined by and"),
        ({"profile": [{"window": 32}]}, "profile 1: match is missing"),
        ({"profile": [{"match": "a", "windo": 32}]}, "profile 1: .* the nearest is window"),
        ({"profile": {"match": "a"}}, r"\[\[profile\]\]"),
        ({"kafka": {"window": 32}}, r"above the \[kafka\] section"),
        ({"output_topic": "{group}.out"}, "use letters"),
        ({"state_topic": "{topic}.state"}, "use letters"),
        ({"input_topic": "a b"}, "use letters"),
    ],
)
def test_bad_setting_is_named_with_its_remedy(table, message):
    with pytest.raises(FixSettingsError, match=message):
        settings_from(table)


def test_unknown_variable_is_named_but_those_of_a_kubernetes_service_are_not_ours():
    with pytest.raises(FixSettingsError, match="SWCPD_WINDOWS; the nearest is SWCPD_WINDOW"):
        load_settings(None, {"SWCPD_WINDOWS": "32"}, {})
    links = {"SWCPD_SERVICE_HOST": "x", "SWCPD_PORT": "tcp://x:1", "SWCPD_PORT_1_TCP_PORT": "1"}
    assert load_settings(None, links, {}) == settings_from({})
    brokers = {"SWCPD_BOOTSTRAP_SERVERS": "tcp://x:1"}
    assert load_settings(None, brokers, {}).kafka.bootstrap_servers == "tcp://x:1"


@pytest.mark.parametrize(
    ("text", "budget"),
    [("1e7", 10**7), ("20_000", 20_000), ("1d12h", timedelta(1.5)), ("2 weeks", timedelta(14))],
)
def test_budget_is_readings_or_a_duration(text, budget):
    assert settings_from({"false_alarm_every": text}).default.detector.false_alarm_every == budget


@pytest.mark.parametrize("given", ["1.5,motor.temp=2", [1.5, {"motor": {"temp": 2}}]])
def test_minimum_effect_is_overall_and_by_feature(given):
    detector = settings_from({"min_effect": given}).default.detector
    assert (detector.min_effect, detector.feature_min_effect) == (1.5, {"motor.temp": 2})


def test_conditions_compare_numbers_and_text():
    assert settings_from({"when": "on and Flow Rate>=2 and mode = 'a and b'"}).default.when == (
        Condition("on", "!=", 0),
        Condition("Flow Rate", ">=", 2),
        Condition("mode", "==", "a and b"),
    )


def test_profile_inherits_what_it_does_not_set():
    profile = settings_from(
        {"window": 32, "top": 2, "profile": [{"match": "a*", "top": 9}]}
    ).profiles[0]
    assert (profile.match, profile.detector.window, profile.detector.top) == (("a*",), 32, 9)


def test_profile_has_its_own_zone_for_schedules_alone():
    settings = settings_from({"profile": [{"match": "a", "timezone": "Asia/Tokyo"}]})
    assert [one.incidents.timezone for one in settings.all_profiles] == ["Asia/Tokyo", "UTC"]
    assert settings.payload.timezone == "UTC"


def test_secrets_are_read_from_files_and_never_shown(tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    names = ("SWCPD_KAFKA_SASL_PASSWORD_FILE", "SWCPD_SCHEMA_REGISTRY_AUTH_FILE")
    settings = load_settings(None, dict.fromkeys(names, str(tmp_path / "secret")), {})
    assert (
        settings.kafka.client["sasl.password"] == settings.kafka.schema_registry_auth == "hunter2"
    )
    assert "hunter2" not in repr(settings)


def test_earlier_deciding_settings_can_be_put_back():
    old, new = settings_from({"window": 32, "group": "a"}), settings_from({"top": 1, "group": "b"})
    assert with_deciding(new, old.deciding) == settings_from({"window": 32, "group": "b"})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"output_topic": "sensors"}, "output_topic is 'sensors', which the worker reads"),
        ({"input_topic": "changes.notices"}, "notices_topic is 'changes.notices', which the"),
        ({"state_topic": "{input}"}, "state_topic is 'sensors', which the worker reads"),
        ({"state_topic": "changes"}, "use a topic for state alone"),
        ({"input_topic": "a,b", "state_topic": "state"}, "its own state_topic"),
        ({"group": "team:a"}, "state_topic would be 'team:a.sensors.state'; set it"),
        ({"output_topic": "x" * 240}, "dead_letters_topic would be 'x+.dead-letters'; set it"),
    ],
)
def test_topics_that_a_worker_cannot_use_together_are_named(table, message):
    kafka = settings_from(table).kafka  # The other commands use only some of them.
    with pytest.raises(FixSettingsError, match=message):
        check_topic_names(kafka)


def test_any_group_will_do_with_a_state_topic_of_its_own():
    kafka = settings_from({"group": "team:a", "state_topic": "a.{input}"}).kafka
    check_topic_names(kafka)
    assert kafka.state("sensors") == "a.sensors"


def test_stored_settings_keep_the_order_of_wildcards():
    sizes = {"temp*": 1.0, "*": 9.0}
    given = settings_from({"min_effect": sizes, "profile": [{"match": "a", "max_drift": sizes}]})
    log = StateLog()
    log.read([settings_entry(given.deciding)])
    detector = with_deciding(given, log.deciding).profiles[0].detector
    assert list(detector.feature_min_effect) == list(detector.max_drift) == ["temp*", "*"]


@pytest.mark.parametrize(
    ("text", "size"), [("600M", 6e8), ("1.5 GB", 1.5e9), ("4Gi", 2**32), (10**9, 1e9)]
)
def test_memory_is_read_as_kubernetes_writes_it(text, size):
    assert settings_from({"max_memory": text}).kafka.memory_limit == size


@pytest.mark.parametrize("text", ["600", "much", "-1G"])
def test_memory_that_no_worker_could_run_in_is_refused(text):
    with pytest.raises(FixSettingsError, match="max_memory"):
        settings_from({"max_memory": text})


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "1000"}, 1000),
        ("0::/", {"memory.max": "max"}, None),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "700", "memory.max": "900"}, 700),
        ("5:cpu:/x\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "800"}, 800),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "9223372036854771712"}, None),
    ],
)
def test_memory_limit_is_the_lowest_of_the_control_groups(tmp_path, membership, files, limit):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup_memory_limit(tmp_path) == limit
