"""Mail that is yet to be sent. It is queued in the same commit as the change that it reports."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select

from irrmirror.store.tables import outbox


class Letter(NamedTuple):
    """One e-mail to one recipient."""

    recipient: str
    subject: str
    body: bytes


def add(connection: Connection, letters: Sequence[Letter]) -> None:
    if letters:
        connection.execute(insert(outbox), [letter._asdict() for letter in letters])


def after(connection: Connection, last_id: int, count: int) -> dict[int, Letter]:
    """Return the next `count` letters after `last_id`, by id."""
    statement = select(outbox.c.id, *(outbox.c[name] for name in Letter._fields))
    rows = connection.execute(
        statement.where(outbox.c.id > last_id).order_by(outbox.c.id).limit(count)
    )
    return {letter_id: Letter(*rest) for letter_id, *rest in rows}


def remove(connection: Connection, letter_id: int) -> None:
    connection.execute(delete(outbox).where(outbox.c.id == letter_id))


def give_up_older_than(connection: Connection, age: timedelta) -> int:
    """Delete the letters that have waited longer than `age`. Return how many."""
    return connection.execute(delete(outbox).where(outbox.c.queued_at < func.now() - age)).rowcount
