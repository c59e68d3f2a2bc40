"""Times small queries in a process of its own, while the benchmark gives the node other work."""

import itertools
import json
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path
from select import select

from benchmarks.clients import Whois

_SECONDS_APART = 0.01


@contextmanager
def delays_meanwhile(port, queries):
    """Yield a list, which gets the seconds that each query took once the block has ended."""
    delays = []
    with subprocess.Popen(
        [sys.executable, "-m", __name__, str(port)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parents[2],
    ) as process:
        print(json.dumps(queries), file=process.stdin, flush=True)
        assert process.stdout.readline() == "ready\n"
        yield delays
        output = process.communicate()[0]
    assert process.returncode == 0, "a small query has failed"
    delays += json.loads(output)


def _ask_until_input_ends(client, queries):
    """Ask at a fixed pace, and return the delays.

    A query that is held up by the one before it counts from when it was due. Otherwise a stall of
    a second would be a single slow query, and no percentile would show it.
    """
    delays, due, ended_at = [], time.perf_counter(), None
    for query in itertools.cycle(queries):
        if not ended_at and select([sys.stdin], [], [], 0)[0]:
            ended_at = time.perf_counter()
        if ended_at and due > ended_at:
            break
        if (early := due - time.perf_counter()) > 0:
            time.sleep(early)
            due = time.perf_counter()
        assert client.ask(query), f"{query} has no answer"
        delays.append(time.perf_counter() - due)
        due += _SECONDS_APART
    return delays


if __name__ == "__main__":
    with closing(Whois(int(sys.argv[1]))) as whois:
        given = json.loads(sys.stdin.readline())
        print("ready", flush=True)
        print(json.dumps(_ask_until_input_ends(whois, given)))
