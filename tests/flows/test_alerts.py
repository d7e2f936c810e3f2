"""However `roadlake run` ends, it leaves one record, and one notification if it failed. test_serve.py has the rest."""

import shutil
import signal
from datetime import UTC, datetime, timedelta

import duckdb
import psutil
import pytest
from filelock import FileLock
from typer.testing import CliRunner

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.runs import last_run, recent_runs
from roadlake.flows.cli import app
from roadlake.flows.notifications import expand_url, notify
from roadlake.tasks.orchestration.sites import open_site
from tests.flows.processes import running, wait_for
from tests.flows.receivers import mail_server, webhook_server
from tests.support import make_site, query, run_steps


@pytest.fixture
def webhook():
    with webhook_server() as hook:
        yield hook


def command(site, *arguments):
    return CliRunner().invoke(app, [*arguments, "--site", str(site.path)])


def take_alert(webhook):
    (alert,) = webhook.received
    webhook.received.clear()
    assert alert["type"] == "failure"
    return alert["message"]


def test_a_run_that_fails_at_its_start_is_recorded_shown_and_sent_once(tmp_path, webhook, monkeypatch):
    for name, value in {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_MAX_ATTEMPTS": "1"}.items():
        monkeypatch.setenv(name, value)  # conftest.py points AWS at a port that refuses
    site = make_site(tmp_path)
    settings_file = site.path / "roadlake.toml"
    good = f'timezone = "UTC"\n[run]\nnotify = "{webhook.url}"\n'

    def fails_with(settings, cause, *options):
        settings_file.write_text(settings)
        assert command(site, "run", *options).exit_code != 0
        assert cause in take_alert(webhook)
        assert cause in (site.reports / "index.html").read_text()

    fails_with(good + "wrokers = 2", "wrokers")
    fails_with(good + "[schedule", "not valid TOML")
    settings_file.write_text(good)
    assert (command(site, "run").exit_code, webhook.received) == (0, [])
    fails_with(good.replace("notify", "notfy"), "notfy")
    fails_with(good.replace(webhook.url, "json://${NO_SUCH_HOST}"), "NO_SUCH_HOST")
    fails_with(good + '[lake]\nurl = "s3://bucket/lake"', "Could not connect")
    fails_with(good, "is not a date", "--date", "yesterday")

    webhook.status = 503
    assert command(site, "run", "--only", "nothing").exit_code != 0
    assert "could not be sent" in last_run(site.path).message
    webhook.status = 200
    assert command(site, "run").exit_code == 0
    assert 'no step "nothing"' in take_alert(webhook)

    expected = ["failed"] * 2 + ["nothing_to_do"] + ["failed"] * 5 + ["nothing_to_do"]
    outcomes = "SELECT outcome FROM runs WHERE ended_at > started_at ORDER BY started_at"
    assert query(site, outcomes)["outcome"].to_list() == expected
    with duckdb.connect(site.database, read_only=True) as db:
        assert [outcome for (outcome,) in db.execute(outcomes).fetchall()] == expected
        shutil.rmtree(site.private)
        assert db.execute(outcomes).fetchall() == []


def test_a_folder_that_is_no_site_gets_no_record(tmp_path):
    assert isinstance(CliRunner().invoke(app, ["run", "--site", str(tmp_path)]).exception, UsageError)
    assert list(tmp_path.iterdir()) == []


def test_serve_that_cannot_start_is_reported_once_however_often_it_is_restarted(tmp_path, webhook):
    site = make_site(tmp_path, settings=f'[run]\nnotify = "{webhook.url}"')
    with (site.path / "roadlake.toml").open("a") as settings:
        print("\nwrokers = 2", file=settings)
    for _ in range(2):
        assert isinstance(command(site, "serve", "--port", "0").exception, UsageError)
    assert "wrokers" in take_alert(webhook)


def test_hung_killed_and_cancelled_runs(tmp_path, webhook):
    settings = f'[run]\nnotify = "{webhook.url}"\n'
    site = make_site(tmp_path / "site", settings=settings + "timeout_hours = 0.0001")
    site.private.mkdir(exist_ok=True)
    log = tmp_path / "log"

    def waiting_run():
        return running("roadlake", "run", "--site", site.path, log=log)

    def watchdog_of(run):
        wait_for(lambda: "Waiting" in log.read_text(), "the run")
        (watchdog,) = psutil.Process(run.pid).children()
        return watchdog

    with FileLock(site.private / "lock"):  # keeps each run waiting
        with waiting_run() as run:
            assert run.wait(60) == 1
        wait_for(lambda: webhook.received, "the notification")
        assert "`run.timeout_hours`" in take_alert(webhook)

        make_site(site.path, settings=settings)
        with waiting_run() as run:
            watchdog_of(run)
            assert query(site, "SELECT count(*) FROM runs WHERE outcome = 'running' AND ended_at IS NULL").item() == 1
            run.kill()
        wait_for(lambda: webhook.received, "the notification")
        assert "was killed" in take_alert(webhook)

        with waiting_run() as run:
            watchdog_of(run)
            run.send_signal(signal.SIGINT)
            assert run.wait(60) != 0
        assert "It had computed no day" in log.read_text()

        with waiting_run() as run:  # as in a power cut
            watchdog_of(run).kill()
            run.kill()
    assert webhook.received == []
    for _ in range(2):
        assert command(site, "run").exit_code == 0
    assert "was killed" in take_alert(webhook)
    outcomes = [run.outcome for run in recent_runs(site.path)]
    assert outcomes[::-1] == ["timed_out", "killed", "cancelled", "killed", "nothing_to_do", "nothing_to_do"]


def test_a_live_feed_that_is_later_than_allowed_is_reported_once(tmp_path, webhook):
    today = datetime.now(UTC).date()
    rows = [f"A,{today - timedelta(3)}T{hour:02}:00Z,9" for hour in range(24)]
    rows.append(f"A,{today - timedelta(2)}T00:00Z,9")  # the file's closing row
    site = make_site(tmp_path, {"inbox/a.csv": "\n".join(["station_id,timestamp,volume", *rows, ""])})
    settings = f'timezone = "UTC"\nstep_s = 3600\n[run]\nnotify = "{webhook.url}"'

    def outcome_with_lag(days):
        (site.path / "roadlake.toml").write_text(f"{settings}\n[schedule]\nfeed_lag_days = {days}")
        run_steps(open_site(site.path), raising=False)
        assert command(site, "run").exit_code == 0
        return last_run(site.path).outcome

    assert (outcome_with_lag(2), webhook.received) == ("nothing_to_do", [])
    assert outcome_with_lag(1) == "no_data"
    assert take_alert(webhook).startswith(f"Almost no readings have arrived for {today - timedelta(2)}")
    assert [outcome_with_lag(0), outcome_with_lag(0)] == ["no_data", "no_data"]
    assert take_alert(webhook) == f"No readings have arrived for {today - timedelta(1)}."


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl, to make a certificate")
def test_mail_arrives_over_tls_whatever_is_in_the_password(tmp_path, monkeypatch):
    password = "p#a/s?s@w:o%r&d+"
    with mail_server(tmp_path) as mailbox:
        monkeypatch.setenv("SSL_CERT_FILE", str(mailbox.certificate))
        monkeypatch.setenv("PASSWORD", password)
        monkeypatch.setenv("LOGIN", f"ops:{password}")
        address = f"127.0.0.1:{mailbox.port}?from=site@example.org&to=traffic@example.org"
        urls = [f"mailtos://{login}@{address}" for login in ("ops:${PASSWORD}", "${LOGIN}", f"ops:{password}")]
        urls.append(f"mailtos://{address}&user=ops&pass=${{PASSWORD}}")
        for url in urls:
            site = make_site(tmp_path / "site", settings=f'[run]\nnotify = "{url}"')
            notify(site.path, "the run failed", "a.csv: it is cut short")
    assert mailbox.logins == [("ops", password)] * len(urls)
    assert {(mail["To"], mail["Subject"]) for mail in mailbox.mails} == {
        ("traffic@example.org", "roadlake, site: the run failed")
    }
    assert "a.csv: it is cut short" in mailbox.mails[0].get_body(("plain",)).get_content()


@pytest.mark.parametrize(
    ("template", "value", "url"),
    [
        ("${SECRET}", "json://host/a?b=c", "json://host/a?b=c"),
        ("slack://${SECRET}/#traffic", "A/B/C", "slack://A/B/C/#traffic"),
        ("tgram://${SECRET}/@channel", "12:ab", "tgram://12:ab/@channel"),
        ("jsons://me:${SECRET}@host/@path", "a/b", "jsons://me:a%2Fb@host/@path"),
        ("mailtos://${SECRET}@host.org", "me@x.org:a%40b", "mailtos://me%40x.org:a%40b@host.org"),
        ("mailto://host.org:25?to=${SECRET}", "a@x.org", "mailto://host.org:25?to=a%40x.org"),
        ("mailto://host.org:25/a@x.org", "", "mailto://host.org:25/a@x.org"),
        ("mailtos://me:pa$$word@host.org/a@x.org", "", "mailtos://me:pa$$word@host.org/a@x.org"),
    ],
)
def test_only_logins_and_parameters_are_encoded_and_never_twice(monkeypatch, template, value, url):
    monkeypatch.setenv("SECRET", value)
    assert expand_url(template) == url
