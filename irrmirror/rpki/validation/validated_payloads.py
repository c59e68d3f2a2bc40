"""The payloads of one run, each once, and the files in which rpki-client would write them."""

import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TextIO

from irrmirror.rpki import slurm
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.json_output import aspa_as_json, key_as_json
from irrmirror.rpki.objects.der import iso
from irrmirror.rpki.payloads import Aspa, RouterKey, Vrp
from irrmirror.rpsl.numbers import format_prefix

Origin = tuple[int, str]  # when it expires, and its trust anchor


@dataclass
class ValidatedPayloads:
    made_at: float
    # By their records, in hexadecimal.
    vrps: dict[str, Origin] = field(default_factory=dict)
    router_keys: dict[str, Origin] = field(default_factory=dict)
    aspas: dict[int, tuple[set[int], Origin]] = field(default_factory=dict)

    def add(self, kind: str, products: list[Any], origin: Origin) -> None:
        if kind == "aspa":
            # A part of a customer's providers would make valid paths invalid, so all end together.
            providers, earliest = self.aspas.get(products[0], (set(), origin))
            providers.update(products[1:])
            self.aspas[products[0]] = providers, min(earliest, origin)
            return
        found = self.vrps if kind == "vrp" else self.router_keys
        for record in products:
            if found.setdefault(record, origin) < origin:
                found[record] = origin

    def apply(self, exceptions: list[slurm.Slurm]) -> None:
        """An assertion lasts as long as the payload that lasts longest."""
        if not (exceptions and self.vrps):
            return
        found, asserted = Collection(self.made_at), (max(self.vrps.values())[0], slurm.ANCHOR)
        for record in self.vrps:
            found.add_marked(bytes.fromhex(record) + b"\0")
        found.router_keys = set(map(bytes.fromhex, self.router_keys))
        found.providers.update(
            (customer, set(listed)) for customer, (listed, _) in self.aspas.items()
        )
        slurm.apply(exceptions, found)
        self.aspas = {
            customer: (listed, self.aspas[customer][1] if customer in self.aspas else asserted)
            for customer, listed in found.providers.items()
        }
        vrps = (marked[:-1].hex() for family in found.vrps.values() for marked in family)
        self.vrps = {each: self.vrps.get(each, asserted) for each in vrps}
        keys = (each.hex() for each in found.router_keys)
        self.router_keys = {each: self.router_keys.get(each, asserted) for each in keys}

    def write_json(self, file: TextIO) -> None:
        counts = {"vrps": len(self.vrps), "bgpsec_pubkeys": len(self.router_keys)}
        metadata = {"buildtime": iso(self.made_at)} | counts | {"vaps": len(self.aspas)}
        anchors = {name: json.dumps(name) for name in {name for _, name in self.vrps.values()}}
        roas = (
            f'{{"asn": {asn}, "prefix": "{prefix}", "maxLength": {longest}, '
            f'"ta": {anchors[anchor]}, "expires": {expires}}}'
            for asn, prefix, longest, anchor, expires in self._vrp_rows()
        )
        file.write(f'{{\n"metadata": {json.dumps(metadata)}')
        for name, lines in (
            ("roas", roas),
            ("bgpsec_keys", map(json.dumps, self._keys())),
            ("aspas", map(json.dumps, self._aspas())),
        ):
            file.write(f',\n"{name}": [')
            file.writelines(f"{',' * bool(number)}\n  {line}" for number, line in enumerate(lines))
            file.write("\n]")
        file.write("\n}\n")

    def write_csv(self, file: TextIO) -> None:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["ASN", "IP Prefix", "Max Length", "Trust Anchor", "Expires"])
        writer.writerows((f"AS{asn}", *rest) for asn, *rest in self._vrp_rows())

    def _vrp_rows(self) -> Iterator[tuple[int, str, int, str, int]]:
        for record in sorted(sorted(self.vrps), key=len):
            (span, longest, asn), (expires, anchor) = (
                Vrp.of(bytes.fromhex(record)),
                self.vrps[record],
            )
            yield asn, format_prefix(span), longest, anchor, expires

    def _keys(self) -> Iterator[dict[str, Any]]:
        for record, (expires, anchor) in sorted(self.router_keys.items()):
            key = RouterKey.of(bytes.fromhex(record))
            yield key_as_json(key) | {"ta": anchor, "expires": expires}

    def _aspas(self) -> Iterator[dict[str, Any]]:
        for customer, (listed, (expires, anchor)) in sorted(self.aspas.items()):
            yield aspa_as_json(Aspa.united(customer, listed)) | {"ta": anchor, "expires": expires}
