"""The dashboards. `python -m deploy.grafana.generate` writes their JSON."""

from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import Dashboard, DynamicConfigValue

from deploy.grafana.panels import (
    Panel,
    Spans,
    board,
    choice,
    figure,
    graph,
    label_choice,
    latest,
    ranking,
    worst,
)
from swcpd_stream.monitor.interface import WORST_INCIDENTS

FOLDER = Path(__file__).parent / "dashboards"
JOB = 'job=~"$job"'
CHOSEN = 'job=~"$job", $label=~"$value"'  # For the series that have the devices' labels.
WORKER = 'job=~"$job", instance=~"$instance"'


def rate(metric: str, selector: str = WORKER) -> str:
    return f"rate({metric}{{{selector}}}[$__rate_interval])"


def quantiles(histogram: str) -> dict[str, str]:
    buckets = f"sum by (le) ({rate(f'{histogram}_bucket')})"
    return {
        "median": f"histogram_quantile(0.5, {buckets})",
        "99th percentile": f"histogram_quantile(0.99, {buckets})",
    }


def fleet() -> Dashboard:
    return board(
        "Fleet",
        "What is wrong in the fleet, what is changing, and which devices are not being watched. "
        "A label narrows the panels of devices and of open incidents.",
        [choice("job", "swcpd_worker_info"), *label_choice("swcpd_devices")],
        [*fleet_incidents(), *fleet_figures(), *fleet_changes(), *fleet_health()],
        [incident_spans("critical", "red"), incident_spans("warning", "orange")],
    )


def incident_spans(severity: str, colour: str) -> Spans:
    series = f'swcpd_open_incident_score{{{CHOSEN}, severity="{severity}"}}'
    query = f"topk(10, max by (device, feature, severity) ({series}))"
    return Spans(f"{severity.capitalize()} incidents", query, "{{device}}", "{{feature}}", colour)


def fleet_incidents() -> list[Panel]:
    def open_now(severity: str) -> str:
        return f'sum(swcpd_open_incidents{{{CHOSEN}, severity="{severity}"}})'

    rows = f"max by (device, feature, severity, link) (swcpd_open_incident_score{{{CHOSEN}}})"
    return [
        worst(
            "Open incidents",
            f"The worst {WORST_INCIDENTS}. With `console_url`, each links to the console.",
            f"sort_desc(topk({WORST_INCIDENTS}, {rows}))",
        ),
        figure("Critical", "Incidents open now.", open_now("critical"), warn_from=1).span(6),
        figure("Warning", "Incidents open now.", open_now("warning"), warn_from=1).span(6),
        figure(
            "Incidents opened, whole fleet",
            "In the chosen time range.",
            f"round(sum(increase(swcpd_incidents_total{{{JOB}}}[$__range])))",
        ).span(6),
        figure(
            "Still learning",
            "Devices that do not know their normal yet, and cannot raise an incident.",
            f"sum(swcpd_learning_devices{{{CHOSEN}}})",
        ).span(6),
        graph(
            "Scores of the worst devices",
            "Of those with an open incident. From 1 on, a device is outside its normal.",
            {"{{device}}": f"topk(10, max by (device) (swcpd_device_score{{{CHOSEN}}}))"},
            unit="short",
            span=12,
        ),
        graph(
            "Devices by state",
            "One that is asleep is silent at a time when it usually is.",
            {"{{state}}": f"sum by (state) (swcpd_devices{{{CHOSEN}}})"},
            unit="short",
            span=12,
        ),
    ]


def fleet_figures() -> list[Panel]:
    def devices(state: str) -> str:
        return f'sum(swcpd_devices{{{CHOSEN}, state="{state}"}})'

    return [
        figure(
            "Changes, whole fleet",
            "Events in the chosen time range.",
            f"round(sum(increase(swcpd_events_total{{{JOB}}}[$__range])))",
        ),
        figure(
            "False events allowed a day",
            "What the false-alarm budget allows this fleet.",
            f"sum(swcpd_expected_false_events_per_day{{{JOB}}})",
        ),
        figure("Watching", "Devices that can raise a change.", devices("watching")),
        figure("Warming up", "Devices with too few readings so far.", devices("warming_up")),
        figure("Paused", "By a mark, or by their `when` condition.", devices("paused")),
        figure(
            "Silent",
            "Devices that have stopped sending, and not as usual.",
            devices("silent"),
            warn_from=1,
        ),
    ]


def fleet_changes() -> list[Panel]:
    dashed = DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [8, 8]})
    recent = f"max_over_time(swcpd_recent_change_timestamp_seconds{{{JOB}}}[$__range])"
    return [
        graph(
            "Changes in the last hour, against the false rate",
            "Changes far above the dashed line are real. Near it, most may be false.",
            {
                "changes": f"sum(increase(swcpd_events_total{{{JOB}}}[1h]))",
                "allowed false": f"sum(swcpd_expected_false_events_per_day{{{JOB}}}) / 24",
            },
            unit="short",
            span=12,
        ).override_by_name("allowed false", [dashed]),
        graph(
            "Changes a minute, by kind",
            "The kind of change in the feature most to blame.",
            {"{{kind}}": f"60 * sum by (kind) ({rate('swcpd_events_total', JOB)})"},
            unit="short",
            span=12,
        ),
        latest(
            "Latest changes",
            "The newest events in the chosen time range. The output topic has them all.",
            f"topk(25, 1000 * max by (device, feature, kind) ({recent}))",
        ),
        ranking(
            "Most blamed features",
            "How many events of the last day each feature led.",
            "feature",
            f"sort_desc(topk(10, sum by (feature) (swcpd_blamed_feature_events{{{JOB}}})))",
        ),
    ]


def fleet_health() -> list[Panel]:
    begun = rate("swcpd_notices_total", f'{JOB}, ended="false"')
    left_out = rate("swcpd_readings_total", f'{JOB}, outcome!~"used|joined"')
    return [
        graph(
            "Notices a minute",
            "Episodes that began. The notices topic names each device and feature.",
            {"{{kind}}": f"60 * sum by (kind) ({begun})"},
            unit="short",
            span=12,
        ),
        graph(
            "Readings left out",
            "Readings that did not reach a detector, by cause.",
            {"{{outcome}}": f"sum by (outcome) ({left_out})"},
            unit="cps",
            span=12,
        ),
    ]


def worker() -> Dashboard:
    return board(
        "Worker",
        "Whether the workers keep up, commit and stay within their memory.",
        [choice("job", "swcpd_worker_info"), choice("instance", f"swcpd_worker_info{{{JOB}}}")],
        [*worker_figures(), *worker_flow(), *worker_delivery(), *worker_resources()],
    )


def worker_figures() -> list[Panel]:
    return [
        figure("Workers ready", "Those whose /readyz succeeds.", f"sum(swcpd_ready{{{WORKER}}})"),
        figure(
            "Partitions running",
            "Input partitions that are restored and being read.",
            f'sum(swcpd_partitions{{{WORKER}, state="running"}})',
        ),
        figure("Records", "Taken each second.", f"sum({rate('swcpd_records_total')})", unit="cps"),
        figure("Lag", "Records that wait.", f"sum(swcpd_partition_lag_records{{{WORKER}}})"),
        figure(
            "Dead letters",
            "In the chosen time range.",
            f"round(sum(increase(swcpd_dead_letters_total{{{WORKER}}}[$__range])))",
            warn_from=1,
        ),
        figure(
            "Records lost",
            "Deleted or skipped before they were read, since these workers started.",
            f"sum(swcpd_records_lost_total{{{WORKER}}})",
            warn_from=1,
        ),
    ]


def worker_flow() -> list[Panel]:
    lag = f"max by (topic, partition) (swcpd_partition_lag_records{{{WORKER}}})"
    return [
        graph(
            "Throughput",
            "Records taken each second by each worker.",
            {"{{instance}}": f"sum by (instance) ({rate('swcpd_records_total')})"},
            unit="cps",
        ),
        graph(
            "Lag",
            "Records that wait, in the partitions furthest behind.",
            {"{{topic}} {{partition}}": f"topk(20, {lag})"},
            unit="short",
        ),
        graph(
            "Latency",
            "From taking a record to committing its output. Waiting in Kafka shows as lag.",
            quantiles("swcpd_latency_seconds"),
            unit="s",
        ),
    ]


def worker_delivery() -> list[Panel]:
    restores = f"sum(swcpd_restore_duration_seconds_sum{{{WORKER}}}) by (instance)"
    restored = f"sum(swcpd_restore_duration_seconds_count{{{WORKER}}}) by (instance)"
    return [
        graph(
            "Commits",
            "A rebalance may make one fail, which costs a restore and no event.",
            {"{{outcome}}": f"sum by (outcome) ({rate('swcpd_commits_total')})"},
            unit="cps",
        ),
        graph(
            "Commit time",
            "To deliver the output and commit it.",
            quantiles("swcpd_commit_duration_seconds"),
            unit="s",
        ),
        graph(
            "Dead letters by reason",
            "The dead-letter topic holds each record with its origin.",
            {"{{reason}}": f"sum by (reason) ({rate('swcpd_dead_letters_total')})"},
            unit="cps",
        ),
        graph(
            "Restores",
            "Partitions restored since each worker's start, and those being restored now.",
            {
                "{{instance}}": restored,
                "restoring": f'sum(swcpd_partitions{{{WORKER}, state="restoring"}})',
            },
            unit="short",
        ),
        graph(
            "Restore time",
            "The mean for a partition, since each worker's start.",
            {"{{instance}}": f"{restores} / {restored}"},
            unit="s",
        ),
        graph(
            "Snapshot traffic",
            "Written to the state topics. A longer `snapshot_every` lowers it.",
            {"{{instance}}": rate("swcpd_snapshot_bytes_total")},
            unit="Bps",
        ),
    ]


def worker_resources() -> list[Panel]:
    return [
        graph(
            "Memory",
            "Resident memory, and the part of it that the devices' state takes.",
            {
                "{{instance}}": f"process_resident_memory_bytes{{{WORKER}}}",
                "{{instance}}, devices": f"swcpd_state_bytes{{{WORKER}}}",
            },
            unit="bytes",
        ),
        graph(
            "Processor",
            "Share of one core. Near 100%, add a worker.",
            {"{{instance}}": rate("process_cpu_seconds_total")},
            unit="percentunit",
        ),
        graph(
            "Batch time",
            "To decode a batch and look for changes in it.",
            quantiles("swcpd_batch_duration_seconds"),
            unit="s",
        ),
    ]


def files() -> dict[Path, str]:
    encoder = JSONEncoder(sort_keys=True, indent=2)
    return {
        FOLDER / "fleet.json": encoder.encode(fleet()) + "\n",
        FOLDER / "worker.json": encoder.encode(worker()) + "\n",
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
