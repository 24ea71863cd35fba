"""The manual names every topic, key, metric, alert and route, and nothing that does not exist."""

import json
import re
from dataclasses import astuple
from pathlib import Path

import pytest

from bms_service.outputs.http.routes import Routes
from bms_service.outputs.metrics import exposition
from bms_service.outputs.mqtt.topics import Topics
from tests.support.outputs import SCHEMA, check_schema, feed_of

ROOT = Path(__file__).parents[2]


def named(page, pattern):
    return set(re.findall(pattern, (ROOT / page).read_text(), re.MULTILINE))


def test_every_topic_is_documented():
    topics = Topics.of("bms", "<pack>")
    assert named("docs/mqtt.md", r"^\| `(bms/\S+)`") == {*astuple(topics), topics.cell("<n>")} - {topics.base}


def test_every_key_of_every_payload_is_documented():
    words = named("docs/mqtt.md", r'[`"](\w+)[`"]') | named("docs/http.md", r'[`"&](\w+)[`"=]')
    assert {key for part in SCHEMA["$defs"].values() for key in part["properties"]} <= words


def test_the_example_payloads_fit_the_schema():
    examples = re.findall(r"```json\n(.*?)```", (ROOT / "docs/mqtt.md").read_text(), re.DOTALL)
    for kind, example in zip(("event", "balancing", "hints"), examples, strict=True):
        check_schema(kind, json.loads(example))


def test_every_metric_is_documented():
    scrape = b"".join(exposition(feed_of("house"), 0)).decode()
    assert named("docs/metrics.md", r"`(bms_\w+)`") == set(re.findall(r"# TYPE (bms_\w+)", scrape))


@pytest.mark.parametrize("path", ["deploy/grafana/dashboards/pack.json", "deploy/grafana/dashboards/fleet.json"])
def test_dashboards_name_only_documented_metrics(path):
    used = {name.removesuffix("_bucket") for name in named(path, r"\bbms_\w+")}
    assert used <= named("docs/metrics.md", r"`(bms_\w+)`")


def test_every_alert_is_documented():
    assert named("docs/metrics.md", r"`(Bms\w+)`") == named("deploy/prometheus/bms-rules.yml", r"alert: (\w+)")


def test_every_route_is_documented():
    routes = {route for route in Routes(feed_of()).handlers if not route.startswith("/page/")}
    assert named("docs/http.md", r"^\| `(/\S*)`") == routes
