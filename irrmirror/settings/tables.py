"""What all tables have in common, and what all listeners have."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from irrmirror.settings import values

DAY = 86400
Seconds = Annotated[float, Field(gt=0, le=366 * DAY), values.AsDuration]
Count = Annotated[int, Field(gt=0, lt=2**31)]


class Table(BaseModel):
    """A table of the settings file. It refuses unknown keys, and never changes once it is read."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, validate_default=True, hide_input_in_errors=True
    )


class ListenerSettings(Table):
    """What every service that accepts connections has: addresses, limits and TLS."""

    listen: values.ListenAddresses = []
    allow: values.Networks = ["127.0.0.0/8", "::1"]  # type: ignore[list-item]
    max_connections: Count = 1000
    max_per_address: Count | None = None
    message_timeout: Seconds = 60
    tls_cert: values.FilePath | None = None
    tls_key: values.FilePath | None = None  # if it is not in the same file
    tls_client_ca: values.FilePath | None = None

    @model_validator(mode="after")
    def _tls_is_complete(self) -> Self:
        if (self.tls_key or self.tls_client_ca) and not self.tls_cert:
            raise ValueError("tls_key and tls_client_ca need a tls_cert")
        return self
