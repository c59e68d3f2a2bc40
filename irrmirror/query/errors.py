"""The reasons why a query gets no answer."""

from irrmirror.errors import IrrmirrorError


class QueryError(IrrmirrorError):
    """The query cannot be answered as it stands. The client is told why."""


class NotReadyError(IrrmirrorError):
    """Data that the query needs is not there. An answer could empty somebody's filter."""


class NeverLoadedError(NotReadyError):
    """The query names a source that is gone, or that has no upstream. Waiting would not help."""


class NotFoundError(QueryError):
    """The query names something that does not exist."""
