"""Three relying parties behind one interface. Each is given one local TAL, and no other."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.site import COMMAND, toml

_SYSTEM_AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"


class Validator:
    """`patience` is in seconds, for one repository."""

    def __init__(self, folder, tal, certificate, transport, patience=600, **settings):
        folder.mkdir(parents=True)
        self.folder, self.tal, self.certificate = folder, tal, certificate
        self.transport, self.patience, self.settings = transport, patience, settings
        self.output, self.log = folder / "csv", folder / "log"
        self.command = [str(each) for each in self.prepare()]

    def start(self):
        self.output.unlink(missing_ok=True)
        with self.log.open("w") as log:
            return subprocess.Popen(self.command, stdout=log, stderr=log, stdin=subprocess.DEVNULL)

    def run(self):
        self.start().wait()
        return self.vrps()

    def vrps(self):
        rows = (
            list(csv.reader(self.output.read_text().splitlines())) if self.output.exists() else []
        )
        return {f"{prefix}-{longest} {asn[2:]}" for asn, prefix, longest, *_ in rows[1:]}


class Irrmirror(Validator):
    name = "irrmirror"

    def prepare(self):
        settings = {
            "tals": str(self.tal),
            "private_networks": "127.0.0.0/8",
            "tls_ca": self.certificate,
            "transports": "rsync" if self.transport == "rsync" else None,
            "fetch_timeout": self.patience,
        }
        config = self.folder / "irrmirror.toml"
        config.write_text(toml("[node]", {"name": "RP"}) + toml("[rpki]", settings | self.settings))
        return COMMAND, "--config", config, "rpki", "validate", "--format", "csv", "-o", self.output


class RpkiClient(Validator):
    """It trusts only the system's authorities, so in a mount namespace ours stands in for them."""

    name = "rpki-client"

    def prepare(self):
        (cache := self.folder / "cache").mkdir()
        for each in self.folder, cache:
            shutil.chown(each, "_rpki-client")
        script = f'mount --bind "$0" {_SYSTEM_AUTHORITIES} && exec rpki-client "$@"'
        options = "-c", "-R" if self.transport == "rsync" else "-r", "-s", 4 * self.patience
        places = "-t", self.tal, "-d", cache, self.folder
        return "unshare", "--mount", "sh", "-c", script, self.certificate, *options, *places


class Fort(Validator):
    name = "FORT"

    def prepare(self):
        (authorities := self.folder / "authorities").mkdir()
        shutil.copy(self.certificate, authorities)
        subprocess.run(["openssl", "rehash", authorities], check=True)
        options = {
            "mode": "standalone",
            "tal": self.tal,
            "local-repository": self.folder / "cache",
            "output.roa": self.output,
            "http.enabled": str(self.transport != "rsync").lower(),
            "http.ca-path": authorities,
            "http.transfer-timeout": self.patience,
            "rsync.transfer-timeout": self.patience,
            "http.retry.count": 0,
            "rsync.retry.count": 0,
            "validation-log.enabled": "true",
        }
        return "fort", *(f"--{name}={value}" for name, value in options.items())


def all_validators(scratch):
    """`scratch` is opened to the user that rpki-client becomes."""
    os.environ["PATH"] += ":/usr/sbin"
    if os.geteuid() or not (shutil.which("rpki-client") and shutil.which("fort")):
        sys.exit("This needs root, and the Debian packages rpki-client and fort-validator.")
    for name in [each for each in os.environ if each.lower().endswith("_proxy")]:
        del os.environ[name]
    Path(scratch).chmod(0o755)
    return Irrmirror, RpkiClient, Fort
