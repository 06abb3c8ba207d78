"""The alert rules, under promtool."""

import pytest
import yaml

from tests.support.programs import ROOT, run

FOLDER = ROOT / "deploy" / "prometheus"
RULES = yaml.safe_load((FOLDER / "alerts.yaml").read_text())["groups"][0]["rules"]
each_rule = pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])


def test_prometheus_accepts_its_settings_and_the_rules():
    assert f"{len(RULES)} rules found" in run(
        "promtool", "check", "config", FOLDER / "prometheus.yml"
    )


def test_alerts_fire_and_stay_quiet_as_their_cases_say():
    assert "SUCCESS" in run("promtool", "test", "rules", FOLDER / "alerts.test.yaml")


@each_rule
def test_an_alert_has_a_firing_and_a_quiet_case(rule):
    tests = yaml.safe_load((FOLDER / "alerts.test.yaml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]

    fires = {bool(case["exp_alerts"]) for case in cases if case["alertname"] == rule["alert"]}
    assert fires == {True, False}


@each_rule
def test_an_alert_links_to_its_runbook_entry(rule):
    page, _, anchor = rule["annotations"]["runbook"].partition("#")

    assert anchor == rule["alert"].lower()
    assert f"\n### {rule['alert']}\n" in (ROOT / page).read_text()
