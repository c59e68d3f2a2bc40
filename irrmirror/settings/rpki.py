"""The settings for RPKI payloads, and for the routers that are sent them."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from irrmirror.settings import values
from irrmirror.settings.tables import DAY, Count, ListenerSettings, Seconds, Table

PSEUDO_SOURCE = "RPKI"  # under which queries find ROAs as route objects
TAL_ENDING = re.compile(r"\.tal(\.txt)?$", re.IGNORECASE)  # as a browser may save it


def tal_files(given: list[Path]) -> list[Path]:
    """Return the paths with each folder replaced by the TALs in it. One without any stays."""
    files = []
    for path in given:
        inside = []
        with suppress(OSError):
            inside = [
                file
                for file in path.iterdir()
                if TAL_ENDING.search(file.name) and file.name[0] != "."
            ]
        files += sorted(inside) or [path]
    return files


class RpkiSettings(Table):
    """`[rpki]`: where payloads come from, and the limits for validating here."""

    vrps: values.PayloadLocations = []
    tals: values.FilePaths = []
    slurm: values.FilePaths = []
    refresh_interval: Seconds = 300
    max_age: Seconds = DAY
    # Those below are for validating here.
    strict: bool = False
    strict_tls: bool | None = None
    transports: Annotated[list[Literal["rrdp", "rsync"]], Field(min_length=1), values.OneOrMore] = [
        "rrdp",
        "rsync",
    ]
    private_networks: values.Networks = []
    tls_ca: values.FilePath | None = None
    fetch_timeout: Seconds = 600
    fallback_after: Annotated[float, Field(ge=0, le=7 * DAY), values.AsDuration] = 1800
    max_repository_size: Annotated[int, Field(gt=0)] = 2 << 30
    max_objects: Count = 2_000_000
    max_object_size: Count = 16 << 20
    max_depth: Annotated[int, Field(gt=0, le=100)] = 32
    workers: Annotated[int, Field(gt=0, le=256)] | None = None

    def resolved(self) -> Self:
        """Return a copy with real paths.

        It is the same for a node and a command, however each has spelt the path of the settings.
        """
        paths = {
            "vrps": [place if "://" in place else os.path.realpath(place) for place in self.vrps],
            "tls_ca": self.tls_ca and os.path.realpath(self.tls_ca),
            "tals": list(map(os.path.realpath, self.tals)),
            "slurm": list(map(os.path.realpath, self.slurm)),
        }
        return self.model_copy(update=paths)

    @field_validator("tals", mode="before")
    @classmethod
    def _are_no_urls(cls, given: object) -> object:
        if "://" in str(given):
            raise ValueError("all trust rests on a TAL, so download it yourself and give its path")
        return given

    @model_validator(mode="after")
    def _has_tals_or_vrps(self) -> Self:
        if bool(self.vrps) == bool(self.tals):
            raise ValueError("give either tals, to validate here, or vrps, a validator's output")
        return self


class RtrListener(ListenerSettings):
    """`[[rtr.listeners]]`: one listener for routers, and what it sends them."""

    max_version: Annotated[int, Field(ge=0, le=2)] = 2
    aspa_layout: Literal["8210bis-26", "8210bis-09"] = "8210bis-26"
    # The bounds of these three are those of RFC 8210 §6.
    refresh_interval: Annotated[int, Field(ge=1, le=86400), values.AsDuration] = 3600
    retry_interval: Annotated[int, Field(ge=1, le=7200), values.AsDuration] = 600
    expire_interval: Annotated[int, Field(ge=600, le=172800), values.AsDuration] = 7200
    announce_restart: bool = False
    tls_needs_certificate: bool = True
    ssh_host_key: values.FilePath | None = None
    ssh_authorized_keys: values.FilePath | None = None
    md5_keys: values.Md5Keys = {}
    registry_sources: Annotated[values.RepositoryNames, Field(min_length=1)] | None = None
    min_integrity: Literal["authorized", "no-auth", "legacy"] = "authorized"

    @property
    def transport(self) -> str:
        """The name of the transport that routers use: ssh, tls, tcp-md5 or tcp."""
        offered = {"ssh": self.ssh_host_key, "tls": self.tls_cert, "tcp-md5": self.md5_keys}
        return next((name for name, is_set in offered.items() if is_set), "tcp")

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.expire_interval <= max(self.refresh_interval, self.retry_interval):
            raise ValueError("expire_interval has to exceed refresh_interval and retry_interval")
        if self.tls_cert and self.tls_needs_certificate and not self.tls_client_ca:
            raise ValueError(
                "tls_cert needs tls_client_ca, since routers have to show certificates; "
                "or set tls_needs_certificate = false"
            )
        if self.tls_client_ca and not self.tls_needs_certificate:
            raise ValueError("with tls_needs_certificate = false, tls_client_ca has no use")
        if bool(self.ssh_host_key) != bool(self.ssh_authorized_keys):
            raise ValueError("ssh_host_key and ssh_authorized_keys need each other")
        if self.ssh_host_key and self.tls_cert:
            raise ValueError("one listener has SSH or TLS; add another under [[rtr.listeners]]")
        if self.registry_sources and PSEUDO_SOURCE in self.registry_sources:
            raise ValueError("registry_sources: registry data and the RPKI are never mixed")
        return self


class RtrSettings(RtrListener):
    """`[rtr]`: the first listener for routers, and the list of further ones."""

    listeners: list[RtrListener] = []

    @property
    def all(self) -> dict[str, RtrListener]:
        """Every listener for routers, under the name that errors give it."""
        own_keys = {key: value for key, value in self if key != "listeners"}
        listeners = {"rtr": RtrListener.model_construct(**own_keys)}
        for number, listener in enumerate(self.listeners):
            listeners[f"rtr.listeners[{number}]"] = listener
        return listeners
