"""The deployment's files, as the tests read them."""

import json
import re
import runpy
import urllib.parse

import yaml

from tests.live.harness import http_get
from tests.peers.outside import ROOT

DEPLOY = ROOT / "deploy"


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def script(path):
    """The names that a Python script in deploy/ defines."""
    return runpy.run_path(str(DEPLOY / path))


def example_settings():
    """The settings that .env.example shows."""
    return dict(re.findall(r"^#(\w+)=(.*)$", (ROOT / ".env.example").read_text(), re.M))


def ask_prometheus(port, route, parameters=()):
    """The answer's data, or None while Prometheus is starting."""
    query = urllib.parse.urlencode(parameters)
    status, text = http_get(f"http://127.0.0.1:{port}/api/v1/{route}?{query}")
    if status in (None, 503):
        return None
    assert status == 200, f"{parameters}: {text}"
    return json.loads(text)["data"]
