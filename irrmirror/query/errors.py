from irrmirror.errors import IrrmirrorError


class QueryError(IrrmirrorError):
    """The query cannot be answered as it stands. The client is told why."""


class NotReadyError(IrrmirrorError):
    """Any answer would be short of data, and could empty somebody's filter."""


class NeverLoadedError(NotReadyError):
    """A source is named that is gone, or that nothing is fetched for. Waiting would not help."""


class NotFoundError(QueryError):
    pass
