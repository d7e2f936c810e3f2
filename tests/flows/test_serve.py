"""`roadlake serve` with its real server, runner and UI, and prefect.yaml with a real worker on that server."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from filelock import FileLock

from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.steps import STEP_NAMES
from tests.flows.processes import is_listening, running, wait_for
from tests.support import roadlake
from tests.support.generated import day

ROOT = Path(__file__).parents[2]
NAMES = {"nightly", "backfill", "reconstruct", "estimate", "impute", "forecast"}
QUIET_BROWSER = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]

CANCELLED_IN_THE_UI = """
import roadlake.tasks.report as report
from roadlake.flows.cli import main

def run(site, day, real_run=report.run):
    from prefect import get_client, runtime, states

    with get_client(sync_client=True) as client:
        client.set_flow_run_state(runtime.flow_run.id, states.Cancelling())
    return real_run(site, day)

report.run = run
main()
"""


class RetryingTransport(httpx.HTTPTransport):
    """Asks again while the server's SQLite is busy, as Prefect's own client does."""

    def handle_request(self, request):
        while (response := super().handle_request(request)).status_code == 503:
            response.close()
        return response


@pytest.fixture(scope="module")
def webhook():
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield SimpleNamespace(port=server.server_port, received=received)
        server.shutdown()


@pytest.fixture(scope="module")
def served(finished, webhook, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    path = shutil.copytree(finished[0].path, folder / "site")
    with (path / "roadlake.toml").open("a") as settings:  # schedules that cannot come due during a test
        print(f'[run]\nnotify = "json://127.0.0.1:{webhook.port}"\n[schedule]\nnightly = "0 3 29 2 *"', file=settings)
        print('[schedule.branches]\nforecast = "0 5 29 2 *"', file=settings)
    log = folder / "serve.log"
    with running("roadlake", "serve", "--site", path, "--port", 0, log=log) as process:
        wait_for(lambda: "Serving" in log.read_text() or process.poll() is not None, "the server")
        assert process.poll() is None, log.read_text()
        url = (path / ".roadlake" / "serve.url").read_text()
        with httpx.Client(base_url=url, transport=RetryingTransport(), timeout=60) as api:
            yield SimpleNamespace(site=open_site(path), api=api, url=url, process=process, log=log)


def listed(served, kind, **filters):
    return served.api.post(f"/{kind}/filter", json=filters).raise_for_status().json()


def deployments(served):
    return {deployment["name"]: deployment for deployment in listed(served, "deployments")}


def start(served, name, **request):
    return served.api.post(f"/deployments/{deployments(served)[name]['id']}/create_flow_run", json=request).json()["id"]


def ended(served, run_id):
    def final():
        time.sleep(0.3)
        run = served.api.get(f"/flow_runs/{run_id}").json()
        return run["state_type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and run

    return wait_for(final, "the flow run", 600)


def test_schedules_are_in_the_sites_zone(served):
    found = deployments(served)
    schedules = {name: [entry["schedule"] for entry in found[name]["schedules"]] for name in found}
    assert set(found) == NAMES
    assert {name for name in found if schedules[name]} == {"nightly", "forecast"}
    assert schedules["nightly"][0]["timezone"] == "America/Chicago"


def test_a_backfill_from_the_form_in_the_ui(served, tmp_path):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    ui = served.url.removesuffix("/api")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET_BROWSER)
        page = browser.new_page(timezone_id="America/Chicago", viewport={"width": 1100, "height": 740})
        page.route(lambda url: not url.startswith(ui), lambda route: route.abort())
        page.clock.install(time="2025-06-20T12:00:00")  # so that the calendar opens on the site's month
        page.goto(f"{ui}/v2/deployments/deployment/{deployments(served)['backfill']['id']}/run")
        for field in ("start", "end"):
            page.get_by_role("button", name=field, exact=True).click()
            page.get_by_role("button", name="June 3rd").click()
            page.keyboard.press("Escape")
            page.get_by_role("grid").wait_for(state="detached")
        page.get_by_role("tabpanel", name="list").get_by_role("button").click()
        page.get_by_role("option", name="impute").click()
        page.keyboard.press("Escape")
        page.get_by_role("switch", name="force (Optional)").click()
        page.screenshot(path=tmp_path / "backfill.png", animations="disabled")  # the picture in the manual
        page.get_by_role("button", name="Submit").click()
        page.wait_for_url(lambda url: not url.endswith("/run"))
    (run,) = wait_for(lambda: listed(served, "flow_runs", flows={"name": {"any_": ["backfill"]}}), "the run")
    run = ended(served, run["id"])

    assert (run["state_name"], run["name"]) == ("Completed", f"backfill {day(1)} to {day(1)}")
    assert [served.site.lake.record("impute", day(index)).number for index in (0, 1)] == [1, 2]
    of_run = {"flow_runs": {"id": {"any_": [run["id"]]}}}
    assert [task["name"] for task in wait_for(lambda: listed(served, "task_runs", **of_run), "tasks")] == [
        f"impute {day(1)}"
    ]
    assert " than linear" in listed(served, "artifacts", **of_run)[0]["data"]


def test_a_late_night_keeps_its_day_and_the_operator_hears_of_what_went_wrong(served, webhook):
    (served.site.inbox / "broken.csv.gz").write_bytes(b"\x1f\x8b not gzip at all")
    due = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2025-06-05T04:00:00Z"}}  # 23:00 on the 4th there
    run = ended(served, start(served, "nightly", state=due))
    assert (run["name"], run["state_name"]) == ("nightly 2025-06-03", "Failed")
    assert ["broken.csv.gz" in message["message"] for message in webhook.received] == [True]

    due["state_details"]["scheduled_time"] = "2025-06-05T08:00:00Z"
    assert ended(served, start(served, "nightly", state=due))["state_name"] == "NoData"
    assert webhook.received[1]["message"] == "No readings have arrived for 2025-06-04."


def test_the_operator_hears_of_a_run_that_was_killed(served, webhook):
    with FileLock(served.site.private / "lock"):  # keeps the run waiting
        run_id = start(served, "impute")
        wait_for(lambda: served.api.get(f"/flow_runs/{run_id}").json()["state_type"] == "RUNNING", "the run")
        (worker,) = [
            child
            for child in psutil.Process(served.process.pid).children()
            if "roadlake.flows.server_process" not in child.cmdline()
        ]
        worker.kill()
        assert ended(served, run_id)["state_name"] == "Crashed"
    (notification,) = wait_for(
        lambda: [sent for sent in webhook.received if "crashed" in sent["title"]], "the notification"
    )
    assert notification["message"].startswith("impute: ")


def test_the_backfill_form_offers_every_step(served):
    assert str(list(STEP_NAMES)) in str(deployments(served)["backfill"]["parameter_openapi_schema"])


def test_a_run_from_the_command_line_shows_there_outlasts_cancel_and_a_second_server_is_refused(served):
    command = [sys.executable, "-c", CANCELLED_IN_THE_UI, "run", "--force", "--only", "report"]
    result = subprocess.run([*command, "--site", served.site.path], capture_output=True, text=True, check=True)
    assert "Ctrl-C does" in result.stdout
    assert [run["state_name"] for run in listed(served, "flow_runs", flows={"name": {"any_": ["run"]}})] == [
        "Completed"
    ]
    second = roadlake("serve", "--port", 0, site=served.site.path)
    assert (second.returncode, "already" in second.stderr) == (2, True)


def test_prefect_yaml_deploys_the_same_to_a_work_pool(served, tmp_path):
    from_serve = deployments(served)
    for deployment in from_serve.values():
        served.api.delete(f"/deployments/{deployment['id']}").raise_for_status()
    served.api.post("/work_pools/", json={"name": "traffic", "type": "process"}).raise_for_status()
    shutil.copy(ROOT / "prefect.yaml", tmp_path)
    server = {"PREFECT_API_URL": served.url, "PREFECT_HOME": str(tmp_path / "home")}
    site = {"ROADLAKE_SITE": str(served.site.path), "ROADLAKE_TIMEZONE": "America/Chicago"}
    with running("prefect", "worker", "start", "--pool", "traffic", log=tmp_path / "worker.log", env=server):
        wait_for(lambda: listed(served, "work_pools/traffic/workers"), "the worker")
        deploy = [sys.executable, "-m", "prefect", "--no-prompt", "deploy", "--all"]
        subprocess.run(
            deploy, cwd=tmp_path, env=os.environ | server | site | {"ROADLAKE_WORK_POOL": "traffic"}, check=True
        )

        def entry_points(found):
            return {name: (entry["entrypoint"], entry["parameters"]) for name, entry in found.items()}

        assert entry_points(deployments(served)) == entry_points(from_serve)
        parameters = {"start": str(day(0)), "end": str(day(0)), "steps": ["reconstruct"], "force": True}
        assert ended(served, start(served, "backfill", parameters=parameters))["state_name"] == "Completed"
    assert served.site.lake.record("reconstruct", day(0)).number == 2


def test_it_stops_cleanly(served):
    served.process.send_signal(signal.SIGINT)
    assert served.process.wait(60) == 0
    assert not is_listening(served.api.base_url.port)
    assert served.log.read_text().endswith("Stopped.\n")
    assert "Traceback" not in served.log.read_text()
