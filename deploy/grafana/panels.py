"""The few kinds of panel that the dashboards use, built with Grafana's Foundation SDK."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    table,
    timeseries,
)
from grafana_foundation_sdk.models import common as style
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
TAG = "swcpd"

Panel = stat.Panel | timeseries.Panel | table.Panel | bargauge.Panel


def board(
    name: str,
    description: str,
    choices: Sequence[dashboard.QueryVariable],
    panels: Sequence[Panel],
    marks: Sequence["Spans"] = (),
) -> model.Dashboard:
    built = (
        dashboard.Dashboard(f"swcpd / {name}")
        .uid(f"swcpd-{name.lower()}")
        .description(description)
        .tags([TAG])
        .refresh("10s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(
            dashboard.DashboardLink("Dashboards")
            .type(model.DashboardLinkType.DASHBOARDS)
            .tags([TAG])
            .keep_time(True)
        )
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
    )
    for variable in choices:
        built.with_variable(variable)
    for spans in marks:
        built.annotation(spans)
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number).datasource(SOURCE))
    return built.build()


def figure(
    title: str, description: str, query: str, *, unit: str = "short", warn_from: int | None = None
) -> stat.Panel:
    """One number, as it stands now. Six fill a row."""
    steps = [model.Threshold(color="text")]
    if warn_from is not None:
        steps.append(model.Threshold(value=warn_from, color="orange"))
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .with_target(_query(query).instant())
        .unit(unit)
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .graph_mode(style.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .span(4)
        .height(4)
    )


def graph(
    title: str, description: str, queries: Mapping[str, str], *, unit: str, span: int = 8
) -> timeseries.Panel:
    """Lines over time. `queries` maps a legend to its query."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .min(0)
        .fill_opacity(10)
        .show_points(style.VisibilityMode.NEVER)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(style.LegendDisplayMode.LIST)
            .placement(style.LegendPlacement.BOTTOM)
        )
        .tooltip(common.VizTooltipOptions().mode(style.TooltipDisplayMode.MULTI))
        .span(span)
        .height(8)
    )
    for number, (legend, query) in enumerate(queries.items()):
        panel.with_target(_query(query, number).legend_format(legend).range())
    return panel


def ranking(title: str, description: str, label: str, query: str) -> bargauge.Panel:
    """A bar for each value of a label, in the order of the query's result."""
    return (
        bargauge.Panel()
        .title(title)
        .description(description)
        .with_target(_query(query).legend_format("{{" + label + "}}").instant())
        .display_name(
            "${__field.labels." + label + "}"
        )  # Unset, a lone bar is shown without its name.
        .orientation(style.VizOrientation.HORIZONTAL)
        .display_mode(style.BarGaugeDisplayMode.BASIC)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue"))
        .min(0)
        .span(10)
        .height(10)
    )


def _table(title: str, description: str, query: str, columns: dict) -> table.Panel:
    """A row for each series of an instant query. `columns` says how Grafana lays them out."""
    return (
        table.Panel()
        .title(title)
        .description(description)
        .with_target(_query(query).format(PromQueryFormat.TABLE).instant())
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=columns))
    )


def latest(title: str, description: str, query: str) -> table.Panel:
    """A row of labels for each series, newest first. The query gives milliseconds since 1970."""
    columns = {"excludeByName": {"Time": True}, "renameByName": {"Value": "published"}}
    return (
        _table(title, description, query, columns)
        .override_by_name("published", [model.DynamicConfigValue("unit", "dateTimeAsIso")])
        .sort_by([common.TableSortByFieldState().display_name("published").desc(True)])
        .span(14)
        .height(10)
    )


def worst(title: str, description: str, query: str) -> table.Panel:
    """A row for each series with a device, feature, severity and link, in the query's order."""
    order = ("device", "feature", "severity", "Value", "link")
    columns = {
        "excludeByName": {"Time": True},
        "indexByName": {name: place for place, name in enumerate(order)},
        "renameByName": {"Value": "score"},
    }
    colours = {"critical": {"color": "red"}, "warning": {"color": "orange"}}
    link = {"title": "Open in the console", "url": "${__value.raw}", "targetBlank": True}
    return (
        _table(title, description, query, columns)
        .no_value("No worker reports one")  # That is true too while all are down.
        .override_by_name(
            "severity",
            [
                model.DynamicConfigValue("mappings", [{"type": "value", "options": colours}]),
                model.DynamicConfigValue("custom.cellOptions", {"type": "color-text"}),
            ],
        )
        .override_by_name("score", [model.DynamicConfigValue("decimals", 1)])
        .override_by_name(
            "link",
            [model.DynamicConfigValue("links", [link]), model.DynamicConfigValue("noValue", "-")],
        )
        .span(24)
        .height(8)
    )


@dataclass(frozen=True)
class Spans:
    """Marks on every graph, for as long as a series of the query exists.

    The SDK's builder lacks the fields that name the marks of a Prometheus query.
    """

    name: str
    query: str
    title: str
    text: str
    colour: str

    def build(self) -> dict[str, object]:
        return {
            "name": self.name,
            "datasource": SOURCE,
            "enable": True,
            "iconColor": self.colour,
            "expr": self.query,
            "step": "30s",
            "titleFormat": self.title,
            "textFormat": self.text,
            "tagKeys": "severity",
        }


def _query(expression: str, number: int = 0) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).ref_id(chr(ord("A") + number))


def choice(label: str, series: str) -> dashboard.QueryVariable:
    """A drop-down list of a label's values."""
    return _several(label, f"label_values({series}, {label})")


def label_choice(metric: str) -> list[dashboard.QueryVariable]:
    """Two lists: a device label, and its values. `job` stands in while there is no such label."""
    name = _listing("label", f"label_names({metric})").regex("/^(job|label_.+)$/")
    return [
        name.current(model.VariableOption(text="job", value="job")),
        _several("value", f"label_values({metric}, $label)").all_value(".*"),
    ]


def _several(name: str, query: str) -> dashboard.QueryVariable:
    everything = model.VariableOption(text="All", value="$__all")
    return _listing(name, query).multi(True).include_all(True).current(everything)


def _listing(name: str, query: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(SOURCE)
        .query(query)
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )
