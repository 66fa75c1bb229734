"""From a live loop's alarm to a person, through a real Prometheus and a real Alertmanager."""

import os
import re
import subprocess

import pytest
import yaml

from cstr_core.formats.durations import parse_duration
from tests.deploy.receivers import Mailbox, Webhook, receiving
from tests.deploy.stack import DEPLOY, RULES, example_settings, listening, read_yaml, scraping
from tests.live.harness import PATIENT, sets, wait_for
from tests.peers.outside import ROOT, program

MAIL = {"MAIL_TO": "shift@example.org", "MAIL_SERVER": "127.0.0.1:587"}
PASSWORD = 'it\'s "$(exit)" `x` \\n #: {{ é }}'


def start(folder, settings):
    """The container's entry point, with these settings in .env."""
    named = {f"CSTR_HIL_ALERT_{key}": value for key, value in settings.items()}
    return subprocess.run(
        [program("sh"), DEPLOY / "alertmanager" / "start.sh", "true"],
        env=example_settings() | named | {"PATH": os.environ["PATH"], "TMPDIR": str(folder)},
        capture_output=True,
        text=True,
        check=False,
    )


def alertmanager(folder, **settings):
    """As it is deployed, but that it does not wait for more alerts before it sends."""
    assert start(folder, settings).returncode == 0
    path = folder / "alertmanager.yml"
    config = read_yaml(path)
    config["route"] |= {"group_wait": "1s", "group_interval": "1s"}
    path.write_text(yaml.safe_dump(config))
    command = [program("prometheus-alertmanager"), f"--config.file={path}"]
    command += [f"--storage.path={folder / 'silences'}", "--cluster.listen-address="]
    return listening(command, folder / "alertmanager.log")


@pytest.mark.slow
def test_alarms_and_a_dead_controller_reach_the_webhook_and_the_mailbox(bench):
    with (
        receiving(Webhook) as (hook, posts),
        receiving(Mailbox) as (server, mails),
        alertmanager(
            bench.folder,
            WEBHOOK=f"http://{hook}/rig?key=a&b='c'",
            MAIL_TO="shift@example.org, lab@example.org",
            MAIL_SERVER=server,
            MAIL_USER="rig",
            MAIL_PASSWORD=PASSWORD,
            MAIL_TLS="false",
        ) as port,
    ):

        def wait_until_told(summary):
            wait_for(lambda: summary in [a["annotations"]["summary"] for _, a in posts], summary)
            wait_for(lambda: any(summary in m.get_body().get_content() for *_, m in mails), summary)

        always = "controller.alarms.ca={high=0.1}"
        up = bench.run("up", "--protocol", "modbus", *PATIENT, *sets(always))
        bench.wait_until_ready()
        plant, controller = bench.tag_client("plant"), bench.tag_client("controller")
        # This alarm has come and gone before Prometheus first looks.
        plant["sensor.cb.dropout"] = True
        controller.wait_for("alarm.cb.bad_signal", 1)
        plant["sensor.cb.dropout"] = False
        controller.wait_for("alarm.cb.bad_signal", 3)
        impatient = bench.folder / "alerts.yml"  # alerts_test.yml checks the delays
        impatient.write_text(re.sub(r" for: \w+", " for: 0s", RULES.read_text()))
        with scraping(bench, port, impatient):
            wait_until_told("Nobody has acknowledged ca.high in loop 1")
            wait_until_told("cb.bad_signal in loop 1 came and went unacknowledged")
            up.kill_group()
            wait_until_told("cstr-controller does not answer; check that it is running")
    assert {path for path, _ in posts} == {"/rig?key=a&b='c'"}
    login, recipients, mail = mails[0]
    assert (login, recipients) == (["rig", PASSWORD], ["shift@example.org", "lab@example.org"])
    summary = mail.get_body().get_content().splitlines()[0].partition("UTC: ")[2]
    assert summary
    assert mail["Subject"].startswith(f"cstr-hil: {summary}")


def test_no_alert_ends_before_the_next_message_is_due(tmp_path):
    start(tmp_path, {})
    route = read_yaml(tmp_path / "alertmanager.yml")["route"]

    def seconds(text):
        return parse_duration(text.replace("m", "min"))

    longest_wait = seconds(route["group_wait"]) + seconds(route["group_interval"])
    for rule in read_yaml(RULES)["groups"][0]["rules"]:
        assert seconds(rule["keep_firing_for"]) > longest_wait, rule["alert"]


def test_prometheus_tells_the_alertmanager_of_compose():
    (told,) = read_yaml(DEPLOY / "prometheus" / "prometheus.yml")["alerting"]["alertmanagers"]
    name, port = told["static_configs"][0]["targets"][0].split(":")
    assert read_yaml(ROOT / "docker-compose.yml")["services"][name]["ports"][0].endswith(port)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, MAIL, {"WEBHOOK": "http://127.0.0.1:1/"}])
def test_it_starts_with_one_receiver_or_none_and_warns_of_none(tmp_path, settings):
    assert ("alerts reach nobody" in start(tmp_path, settings).stderr) == (not settings)
    subprocess.run([program("amtool"), "check-config", tmp_path / "alertmanager.yml"], check=True)


def test_mail_is_encrypted_unless_that_is_turned_off(tmp_path):
    start(tmp_path, MAIL)
    (receiver,) = read_yaml(tmp_path / "alertmanager.yml")["receivers"]
    assert receiver["email_configs"][0]["require_tls"] is True


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"WEBHOOK": "rig.example.org/hook"}, "WEBHOOK"),
        (MAIL | {"MAIL_TO": ""}, "MAIL_TO"),
        (MAIL | {"MAIL_SERVER": ""}, "MAIL_SERVER"),
        (MAIL | {"MAIL_SERVER": "smtp.example.org"}, "MAIL_SERVER"),
        (MAIL | {"MAIL_SERVER": "smtp://example.org:25"}, "MAIL_SERVER"),
        (MAIL | {"MAIL_TLS": "no"}, "MAIL_TLS"),
    ],
)
def test_a_mistaken_setting_is_named(tmp_path, settings, named):
    result = start(tmp_path, settings)
    assert (result.returncode, f"CSTR_HIL_ALERT_{named}" in result.stderr) == (2, True)
