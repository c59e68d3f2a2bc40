"""What all reports have in common."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, WithJsonSchema

from irrmirror.rpsl.times import format_iso, parse_moment


def _time(value: object) -> object:
    return parse_moment(value) if isinstance(value, str) else value


Time = Annotated[
    datetime,
    PlainValidator(_time),
    PlainSerializer(format_iso),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
ClassName = Annotated[str, Field(alias="class")]  # which Python keeps for itself


class Report(BaseModel):
    """A typed value that a command prints, the API sends or a page shows."""

    # Building waits for the first use, since a command needs only a few of them.
    model_config = ConfigDict(populate_by_name=True, defer_build=True)

    def as_json(self) -> dict[str, Any]:
        """Return it as plain data. A field with a default is left out unless it was given."""
        return self.model_dump(by_alias=True, exclude_unset=True)


class ErrorReport(Report):
    """Why a request has failed."""

    error: str
