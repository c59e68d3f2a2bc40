"""Reads transaction texts a page at a time, bounded in count and in bytes."""

from typing import Any

from sqlalchemy import ColumnElement, Integer, Select, Table, bindparam, func, select

from irrmirror.store.tables import of_source


def page_of(table: Table, text: ColumnElement[bytes]) -> Select[Any, Any]:
    """Return a statement that selects one page of (sequence, text) from :first to :last.

    A page has at most :count rows, and none that begins after the first :size bytes.
    """
    length = func.octet_length(table.c.text)  # known without reading the text
    before = func.sum(length).over(order_by=table.c.sequence, rows=(None, 0)) - length
    first_few = (
        select(table.c.sequence, before.label("before"))
        .where(
            of_source(table),
            table.c.sequence.between(bindparam("first"), bindparam("last")),
        )
        .order_by(table.c.sequence)
        .limit(bindparam("count", type_=Integer))
        .subquery()
    )
    fitting = select(func.max(first_few.c.sequence)).where(first_few.c.before < bindparam("size"))
    return (
        select(table.c.sequence, text)
        .where(
            of_source(table),
            table.c.sequence.between(bindparam("first"), fitting.scalar_subquery()),
        )
        .order_by(table.c.sequence)
    )
