import argparse

from interop import mirroring, queries, relying

parser = argparse.ArgumentParser(prog="python -m interop")
parser.add_argument("--seed", type=int, default=1)
runs = parser.add_subparsers(required=True)
runs.add_parser("mirroring", help=mirroring.__doc__).set_defaults(run=mirroring.run)
runs.add_parser("rpki", help=relying.__doc__).set_defaults(run=relying.run)
asking = runs.add_parser("queries", help=queries.__doc__)
asking.set_defaults(run=queries.run)
asking.add_argument("--count", type=int, default=5000, help="queries")
asking.add_argument("--objects", type=int, default=10_000, help="in each synthetic source")
asking.add_argument(
    "--dump", nargs="+", action="append", metavar=("SOURCE", "FILE"), help="in place of those"
)
options = parser.parse_args()
options.run(options)
print("PASSED")
