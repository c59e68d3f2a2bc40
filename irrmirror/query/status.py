"""All that `status` reports."""

from typing import Any

from irrmirror.download.progress import under_way
from irrmirror.replication.health import status_report
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.store import Connection


def whole_status(connection: Connection, settings: Settings) -> dict[str, Any]:
    refresher = Refresher.of(settings)
    report = status_report(connection, settings)
    report["rpki"] = refresher.report() if refresher else None
    subjects = report["sources"] | ({PSEUDO_SOURCE: report["rpki"]} if refresher else {})
    transfers = under_way(settings.node.state_dir)
    for transfer in transfers:
        if transfer.source in subjects:
            subjects[transfer.source]["notices"].append(str(transfer))
    return report | {"downloads": [transfer._asdict() for transfer in transfers]}
