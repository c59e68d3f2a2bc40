"""`status`."""

from typing import Any

from irrmirror.cli.output import print_json, print_table
from irrmirror.errors import printable
from irrmirror.rpki.validation.health import WARNING, described
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database
from irrmirror.sources.source import load_sources
from irrmirror.status.node import node_status

_COLUMNS = ("state", "sequence", "objects", "held", "failed", "dropped", "last_heard")
_RPKI_COLUMNS = ("state", "vrps", "router_keys", "aspas", "expired", "dropped", "generated")
_REPOSITORY_COLUMNS = ("state", "transport", "points", "valid", "invalid", "vrps", "last_contact")
_UPSTREAM_COLUMNS = ("serial", "lag", "last_contact", "last_change", "set_aside", "drift")


def status(settings: Settings, as_json: bool) -> None:
    load_sources(settings)  # a key that cannot be read should show here, not at the next start
    with open_database(settings) as database, database.reading() as connection:
        report = node_status(connection, settings).as_json()
    if as_json:
        print_json(report)
        return

    sources, peers = report["sources"], report["peers"]
    print(f"{settings.node.name} is {'' if report['node']['running'] else 'not '}running.\n")
    if not sources:
        print("No source is configured.")
    else:
        _print_columns(sources, _COLUMNS)
    if followed := {name: each for name, each in sources.items() if each.get("last_contact")}:
        print()
        _print_columns(followed, _UPSTREAM_COLUMNS)
    if rpki := report["rpki"]:
        print()
        _print_columns({"RPKI": rpki}, _RPKI_COLUMNS)
        sources = sources | {"RPKI": rpki}
        if (validation := rpki["validation"]) and validation["anchors"]:
            print()
            _print_columns(
                {e["name"]: e for e in validation["anchors"]}, ("state", "vrps"), "ANCHOR"
            )
        if validation and validation["repositories"]:
            _print_repositories(validation["repositories"])
    sources = {"Queries": report["queries"]} | sources | {"RTR": report["rtr"]}
    if notices := [f"{n}: {notice}" for n, each in sources.items() for notice in each["notices"]]:
        print("", *map(printable, notices), sep="\n")
    if peers:
        print()
        rows = [[peer["address"], peer["direction"], peer["state"]] for peer in peers]
        print_table([["PEER", "DIRECTION", "STATE"], *rows])


def _print_repositories(repositories: list[dict[str, Any]]) -> None:
    print()
    _print_columns({each["uri"]: each for each in repositories}, _REPOSITORY_COLUMNS, "REPOSITORY")
    notices = []
    for each in repositories:
        notices += [f"{each['uri']}: {each['error']}"] * bool(each["error"])
        notices += [described(p) for p in each["problems"] if p["weight"] != WARNING][:3]
    if notices:
        print("", *map(printable, notices), sep="\n")


def _print_columns(
    sources: dict[str, dict[str, Any]], columns: tuple[str, ...], heading: str = "SOURCE"
) -> None:
    rows = [
        [name, *("-" if each[c] is None else each[c] for c in columns)]
        for name, each in sources.items()
    ]
    print_table([[heading, *(column.upper().replace("_", " ") for column in columns)], *rows])
