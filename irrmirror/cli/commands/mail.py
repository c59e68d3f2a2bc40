"""`irrmirror mail`: takes a submission from a mail server's pipe."""

import sys

import typer

from irrmirror.cli.arguments import settings_of
from irrmirror.errors import TemporaryError

app = typer.Typer()

EXIT_TRY_AGAIN = 75  # EX_TEMPFAIL, on which a mail server keeps the message


@app.command()
def mail(context: typer.Context) -> None:
    """Submit the mail message on standard input, and print the reply."""
    from irrmirror.submission.client import own_port
    from irrmirror.submission.mail_gateway import MAX_MESSAGE_BYTES, reply_to

    settings = settings_of(context)
    message = sys.stdin.buffer.read(MAX_MESSAGE_BYTES + 1)
    try:
        reply = reply_to(message, own_port(settings), settings.mail)
    except TemporaryError as error:
        print(f"irrmirror: {error}", file=sys.stderr)
        sys.exit(EXIT_TRY_AGAIN)
    sys.stdout.buffer.write(reply or b"")
