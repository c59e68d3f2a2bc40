"""The errors raised for text that is not valid RPSL."""

from irrmirror.errors import IrrmirrorError


class RpslError(IrrmirrorError):
    """Text that is not what RPSL allows in its place."""


class UnknownClassError(RpslError):
    """An object of a class that we have no schema for."""
