"""`irrmirror rtr`: asks any RTR cache what it has. It needs no settings."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.arguments import AsJson, flag, option
from irrmirror.cli.help import command_group
from irrmirror.cli.output import say
from irrmirror.errors import UsageError

app = command_group("rtr", "Speak the RPKI-to-Router protocol.")


@app.command()
def dump(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT")],
    version: Annotated[
        int, typer.Option("--protocol", min=0, max=2, help="The highest version to offer.")
    ] = 2,
    since: Annotated[str | None, option("--since", "SESSION:SERIAL", "Only changes.")] = None,
    draft_09: Annotated[bool, flag("--draft-09", "Read ASPAs as 8210bis-09 has them.")] = False,
    tls_ca: Annotated[Path | None, option("--tls-ca", "FILE", "Use TLS, trusting these.")] = None,
    tls_cert: Annotated[Path | None, option("--tls-cert", "FILE", "Ours, with its key.")] = None,
    timeout: Annotated[float, typer.Option(min=0.1, max=3600, help="Seconds of silence.")] = 30,
    as_json: AsJson = False,
) -> None:
    """Print what a cache sends, and check it as a strict router would."""
    from irrmirror.net.client_tls import tls_context
    from irrmirror.rpki.pdus import PduCodec
    from irrmirror.rpki.rtr_client import Client
    from irrmirror.rpki.rtr_dump import as_json as answer_as_json
    from irrmirror.rpki.rtr_dump import as_line
    from irrmirror.settings import Address

    try:
        cache = Address.parse(address)
    except ValueError as error:
        raise UsageError(str(error)) from None
    tls = tls_context(tls_ca) if tls_ca or tls_cert else None
    if tls and tls_cert:
        try:
            tls.load_cert_chain(tls_cert)
        except OSError:
            raise UsageError(f"{tls_cert} holds no certificate with its key, in PEM") from None
    position = _position(since) if since else None
    answer = Client(cache, timeout, tls).ask(PduCodec(version, draft_09), position)
    if as_json:
        print(json.dumps(answer_as_json(answer, with_withdrawn=bool(since))))
        return
    plus = "+ " if since else ""
    sys.stdout.writelines(f"{plus}{as_line(payload)}\n" for payload in answer.announced)
    sys.stdout.writelines(f"- {as_line(payload)}\n" for payload in answer.withdrawn)
    remarks = [
        f"version {answer.version}",
        f"session and serial {answer.session}:{answer.serial}",
        f"{len(answer.announced):,} announced",
        f"{len(answer.withdrawn):,} withdrawn",
    ]
    if not answer.is_in_order:
        remarks.append("not in the order of 8210bis")
    say(", ".join(remarks))


def _position(text: str) -> tuple[int, int]:
    session, _, serial = text.partition(":")
    is_numeric = all(part.isdecimal() and len(part) <= 10 for part in (session, serial))
    if not (is_numeric and int(session) < 2**16 and int(serial) < 2**32):
        raise UsageError("--since takes SESSION:SERIAL, as an earlier dump has printed them")
    return int(session), int(serial)
