import argparse
import tempfile
from pathlib import Path

from faults import adversary, fuzzing, mesh, rogues, services

parser = argparse.ArgumentParser(prog="python -m faults")
parser.add_argument("--seed", type=int, default=1)
runs = parser.add_subparsers(required=True)
for module in (adversary, mesh, services, rogues, fuzzing):
    command = runs.add_parser(module.__name__.rpartition(".")[2], help=module.__doc__)
    command.set_defaults(run=module.main)
    module.declare(command)
options = parser.parse_args()
with tempfile.TemporaryDirectory(prefix="irrmirror-faults-") as scratch:
    options.run(Path(scratch), options)
print("PASSED")
