import json
import re
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import jsonschema
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from irrmirror.intake.recorder import Step, recording
from tests.support.peer import PATIENCE, eventually, free_port
from tests.support.registry import HASH, frame
from tests.support.routers import write_export
from tests.support.site import toml
from tests.support.upstream import route

ROUTE = "ALPHA/route/192.0.2.0/24AS64500"


def test_every_answer_is_as_described(node):
    description = json.loads(node.get("/v1/openapi.json")[1])
    validate(description)
    described = {each["get"]["operationId"]: each["get"] for each in description["paths"].values()}

    def get(operation, path):
        code, body = node.get(path)
        assert (code, HASH in body) == (200, False), body
        schema = described[operation]["responses"]["200"]["content"]["application/json"]["schema"]
        jsonschema.validate(json.loads(body), schema | {"components": description["components"]})
        return json.loads(body)

    assert get("status", "/v1/status")["sources"]["ALPHA"]["lag"] == 2
    assert len(get("search", "/v1/objects?q=192.0.2.1")["objects"]) == 1
    assert len(get("search", "/v1/objects?q=MAINT-B&attribute=mnt-by&class=mntner")["objects"]) == 1
    assert node.markup in get("object", f"/v1/objects/{ROUTE}")["text"]
    assert get("object", "/v1/objects/alpha/route/192.0.2.0%2F24AS64500?at=11")["sequence"] == 11
    versions = get("history", f"/v1/history/{ROUTE}")["versions"]
    assert [each["operation"] for each in versions] == ["add", "modify"]
    assert "DummyValue" in str(
        get("history", "/v1/history/ALPHA/mntner/MAINT-B")["versions"][1]["diff"]
    )
    assert get("expand", "/v1/sets/ALPHA::AS-A?family=4")["prefixes"] == ["192.0.2.0/24"]
    assert len(get("why", "/v1/sets/AS-A/why?prefix=192.0.2.0/24")["ways"][0]) == 2
    assert (
        get("verdicts", "/v1/transactions/ALPHA?failed=true")["transactions"][0]["sequence"] == 14
    )
    assert get("explain", "/v1/transactions/ALPHA/13?text=true")["outcome"] == "applied"
    assert get("explain", "/v1/transactions/ALPHA/16")["outcome"] == "held"

    assert node.get("/v1/whois/?q=!gAS64500") == (200, "192.0.2.0/24")
    assert node.get("/v1/whois/?q=!gAS64500&at=10") == (204, "")
    assert node.get("/v1/whois/?q=!g") == (400, "Missing parameter for g query")
    for code, paths in {
        400: [
            "/v1/objects",
            "/v1/sets/AS-A?at=x",
            "/v1/sets/AS-A?family=5",
            "/v1/history/ALPHA/x/%00",
        ],
        404: ["/v1/sets/AS-NO", "/v1/objects/NO/mntner/M", "/v1/transactions/ALPHA/99", "/v2"],
    }.items():
        for path in paths:
            assert (node.get(path)[0], "error" in json.loads(node.get(path)[1])) == (code, True), (
                path
            )
    assert node.get("/v1/transactions/ALPHA?limit=1001")[0] == 400
    assert node.get("/v1/sets/%ff?at=%ff")[0] == 400
    assert node.get("/v1/status", "POST")[0] == 405


def test_a_long_history_comes_in_pages(new_registry):
    node = new_registry(toml("[http]", {"listen": "127.0.0.1:0"}))
    node.load(route(1))
    with recording(node.replicator, "TEST") as recorder:
        changes = (recorder.operation(route(1, str(n)).encode(), False, "") for n in range(119))
        recorder.record([Step("test", [each]) for each in changes])
    path = "/v1/history/TEST/route/10.0.1.0/24AS64500"
    newest = json.loads(node.start().get(path)[1])
    earlier = json.loads(node.get(f"{path}?until={newest['earlier']}")[1])
    versions = earlier["versions"] + newest["versions"]
    assert [(each["sequence"], each["operation"]) for each in versions] == [
        (n, "modify" if n > 1 else "add") for n in range(1, 121)
    ]
    assert earlier["earlier"] is None


def test_the_event_stream_resumes(node, alpha):
    def events(count, then=lambda: None, path="/v1/events", **headers):
        with closing(HTTPConnection("127.0.0.1", node.port_of("HTTP"), PATIENCE)) as connection:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            then()
            lines = [response.readline().decode().strip() for _ in range(4 * count)]
        return [
            [line.partition(": ")[2] for line in lines[n : n + 3]] for n in range(0, len(lines), 4)
        ]

    past = events(3, path="/v1/events?after=ALPHA:5")
    assert [each[:2] for each in past] == [
        ["start", "ALPHA:5"],
        ["snapshot", "ALPHA:10"],
        ["transaction", "ALPHA:11"],
    ]
    assert json.loads(past[2][2])["changes"][1] == {
        "operation": "add",
        "class": "as-set",
        "key": "AS-A",
    }
    assert events(2, **{"Last-Event-ID": past[2][1]})[1][1] == "ALPHA:12"
    gap = frame(alpha.transaction(alpha.route("11.0.0.0/8"), sequence=15))
    live = events(3, lambda: node.connect().send(gap))
    assert [each[1] for each in live] == ["ALPHA:14", "ALPHA:15", "ALPHA:16"]
    assert node.get("/v1/events?after=7d")[0] == 400


def test_published_files_and_no_others(node, new_registry):
    (node.folder / "export/notes.txt").write_text("SECRET")
    assert json.loads(node.get("/snapshots/")[1])["files"] == [
        *("ALPHA.CURRENTSERIAL", "ALPHA.db", "ALPHA.transaction-label")
    ]
    assert node.get("/snapshots/ALPHA.db") == (200, (node.folder / "export/ALPHA.db").read_text())
    for path in ("snapshots/notes.txt", "snapshots/..%2Firrmirror.toml", "nrtm4/ALPHA/.version"):
        assert node.get(f"/{path}")[0] == 404
    eventually(lambda: node.get("/nrtm4/ALPHA/update-notification-file.jose")[0] == 200)
    settings = {
        "nrtm4": f"{node.url}/nrtm4/ALPHA/update-notification-file.jose",
        "nrtm4_key": str(node.folder / "nrtm4/ALPHA/public-key.pem"),
    }
    mirror = new_registry(toml("[sources.ALPHA]", settings))
    assert (mirror.follow("ALPHA"), mirror.status()["objects"]) == (None, node.status()["objects"])


def test_metrics_are_those_that_the_alerts_use(new_site, alpha, tmp_path):
    write_export(tmp_path / "vrps.json", "192.0.2.0/24 1")
    tables = toml("[http]", {"listen": "127.0.0.1:0"}) + toml("[whois]", {"listen": "127.0.0.1:0"})
    tables += toml("[rpki]", {"vrps": str(tmp_path / "vrps.json")})
    node = new_site(alpha, tables=tables, peers=[{"address": f"127.0.0.1:{free_port()}"}]).start()
    assert [node.get(path)[0] for path in ("/healthz", "/readyz", "/")] == [200, 503, 200]
    assert node.get("/v1/whois/?q=!gAS1")[0] == 503
    node.bootstrap()
    eventually(lambda: node.get("/readyz")[0] == 200 and node.json("status")["peers"])
    node.whois("!gAS1")
    families = text_string_to_metric_families(node.get("/metrics")[1])
    values = {sample.name: sample.value for family in families for sample in family.samples}
    rules = (Path(__file__).parents[2] / "etc/alerts.yml").read_text()
    assert set(re.findall(r"irrmirror_(?!rpki_repository|rpki_anchor)\w+", rules)) <= values.keys()
    names = ("source_sequence", "peer_up", "queries_total", "source_expired")
    assert [values[f"irrmirror_{name}"] for name in names] == [10, 0, 1, 1]
