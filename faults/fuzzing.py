"""Coverage-guided fuzzing of our own parsers, with Atheris."""

import subprocess
import sys
from contextlib import ExitStack, nullcontext
from pathlib import Path

TARGETS = ("rpsl", "framing", "transaction", "whois", "nrtm", "rpki", "rrdp")


def declare(parser):
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--seconds", type=int, default=60, help="for each")


def main(folder, options):
    """Atheris ends the process that it runs in, so each target gets its own."""
    failed = []
    for name in options.targets or TARGETS:
        (corpus := folder / name / "corpus").mkdir(parents=True)
        flags = [f"-seed={options.seed}", f"-max_total_time={options.seconds}", "-timeout=10"]
        command = [sys.executable, "-m", __name__, name, corpus, *flags, "-max_len=2500"]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        lines = [each for each in result.stderr.splitlines() if not each.startswith("#")]
        if result.returncode:  # the input is left in the working folder, as crash-*
            failed.append(name)
            print(name, result.stdout, *lines[-8:], sep="\n")
        else:
            print(f"{name}: {next(each for each in lines if each.startswith('Done'))}")
        _stop_database(corpus.parent / "whois")
    if failed:
        sys.exit(f"FAILED: {', '.join(failed)}")


def _stop_database(folder):
    from tests.support.site import irrmirror

    if folder.exists():
        irrmirror("--config", folder / "irrmirror.toml", "status")  # its last user stops it


def _fuzz(name, corpus):
    import atheris

    with atheris.instrument_imports(include=["irrmirror"]):
        from faults import targets

    for number, seed in enumerate(targets.seeds(name)):
        (corpus / str(number)).write_bytes(seed)
    target = getattr(targets, name)
    with ExitStack() as cleanup:
        prepared = target(corpus.parent) if name == "whois" else nullcontext(target)
        atheris.Setup(sys.argv[1:], cleanup.enter_context(prepared))
        atheris.Fuzz()


if __name__ == "__main__":
    _fuzz(sys.argv[1], Path(sys.argv[2]))
