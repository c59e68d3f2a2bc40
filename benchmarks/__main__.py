import argparse
import tempfile
import time
from pathlib import Path

from benchmarks import flooding, relying, routers, scale, side_by_side
from benchmarks.table import note
from benchmarks.world import grown, part

BENCHMARKS = {
    "world": part.run,
    "irrd": side_by_side.run,
    "flood": flooding.run,
    "submit": flooding.submitting,
    "million": scale.million,
    "rtr": routers.run,
    "rpki": relying.run,
    "grown": grown.run,
    "scale": scale.run,
}
ONLY_WHEN_NAMED = "grown", "scale"

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument(
    "--only",
    choices=BENCHMARKS,
    action="append",
    help="a part to run; may be repeated; by default, all but grown and scale",
)
parser.add_argument("--alone", action="store_true", help="leave out the other programs")
parser.add_argument("--size", type=float, default=1, help="a factor for every count")
parser.add_argument("--turns", type=int, default=3, help="how often to take each figure")
parser.add_argument("--vrps", type=Path, help="for rtr: a real export, in place of a made-up one")
parser.add_argument(
    "--world", type=Path, help="for world and grown: a folder of dumps, VRPs and settings"
)
parser.add_argument(
    "--baseline", type=Path, help="for world: an older checkout, whose commands are timed too"
)
parser.add_argument(
    "--irrd-without-rpki", action="store_true", help="for irrd: only we validate origins"
)
options = parser.parse_args()
for name in options.only or [name for name in BENCHMARKS if name not in ONLY_WHEN_NAMED]:
    began = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="irrmirror-benchmark-") as scratch:
        BENCHMARKS[name](Path(scratch), options)
    note(f"{name} took {time.monotonic() - began:.0f} s")
