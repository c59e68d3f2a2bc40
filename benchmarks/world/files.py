"""Finds a world's files, and writes smaller copies of them."""

import json
import re
import subprocess
import sys
import time
import tomllib
import zlib
from dataclasses import dataclass
from pathlib import Path

from tests.support import SHARED

SKIPPED = "is skipped: it needs --world DIR, or the shared data beside the project"

_MAKER = SHARED / "tools/make-world"
_ROUTE_START = re.compile(r"route: +(\d+\.\d+)")


@dataclass
class WorldFiles:
    dumps: dict[str, Path]  # by source, the preferred first
    vrps: list[dict]

    @classmethod
    def read(cls, folder):
        settings = tomllib.loads((folder / "irrmirror.toml").read_text())
        dumps = {name: folder / table["dump"] for name, table in settings["sources"].items()}
        return cls(dumps, json.loads((folder / "vrps.json").read_bytes())["roas"])

    def cut_down(self, share, folder):
        """Return a copy with every set, and the routes and VRPs of a share of the addresses."""

        def is_kept(block):
            return zlib.crc32(block.encode()) < share * 2**32

        folder.mkdir()
        for name, path in self.dumps.items():
            objects = path.read_text("latin-1").split("\n\n")
            kept = objects[:1]  # an empty dump would be refused
            for text in objects[1:]:
                if not (route := _ROUTE_START.match(text)) or is_kept(route[1]):
                    kept.append(text)
            (folder / f"{name}.db").write_text("\n\n".join(kept), "latin-1")
        vrps = [vrp for vrp in self.vrps if is_kept(".".join(vrp["prefix"].split(".")[:2]))]
        return WorldFiles({name: folder / f"{name}.db" for name in self.dumps}, vrps)


def find_world(scratch, options):
    """Return the world of `--world`, or one made of the shared data, or None without either."""
    folder = options.world
    if not folder:
        if not _MAKER.exists():
            return None
        subprocess.run([sys.executable, _MAKER, folder := scratch / "whole"], check=True)
    files = WorldFiles.read(folder.resolve())
    return files.cut_down(options.size, scratch / "cut") if options.size < 1 else files


def export_of(vrps):
    """Return the text of a validator's export that was built just now."""
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    return json.dumps({"metadata": {"buildtime": now}, "roas": vrps})
