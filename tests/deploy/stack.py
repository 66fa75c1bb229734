"""The deployment's files, as the tests read and run them."""

import contextlib
import json
import re
import runpy
import urllib.parse

import yaml

from tests.live.harness import http_get, wait_for
from tests.peers.outside import ROOT, program, running

DEPLOY = ROOT / "deploy"
RULES = DEPLOY / "prometheus" / "alerts.yml"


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


@contextlib.contextmanager
def listening(command, log):
    """Runs Prometheus or Alertmanager on a free port of loopback, and gives the port."""
    with running([*command, "--web.listen-address=127.0.0.1:0"], log) as printed:
        line = r'Listening on" .*address=127\.0\.0\.1:(\d+)'
        yield wait_for(lambda: re.search(line, printed()), log.stem)[1]


def scraping(bench, alertmanager_port=None, rules=RULES):
    """A Prometheus with the deployed configuration, but for where the others are."""
    config = read_yaml(DEPLOY / "prometheus" / "prometheus.yml") | {"rule_files": [str(rules)]}
    for job in config["scrape_configs"]:
        service = job["job_name"].removeprefix("cstr-")
        job["static_configs"] = [{"targets": [f"127.0.0.1:{bench.port(service, 'http')}"]}]
    (told,) = config["alerting"]["alertmanagers"]
    targets = [f"127.0.0.1:{alertmanager_port}"] if alertmanager_port else []
    told["static_configs"] = [{"targets": targets}]
    (bench.folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [
        program("prometheus"),
        f"--config.file={bench.folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={bench.folder / 'tsdb'}",
    ]
    return listening(command, bench.folder / "prometheus.log")
