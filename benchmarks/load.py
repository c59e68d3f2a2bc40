"""Keeps several whois clients busy from one thread, at the least cost that Python allows."""

import select
import socket
import time
from contextlib import ExitStack
from typing import NamedTuple


class Throughput(NamedTuple):
    queries_a_second: float
    own_share: float  # of a core, which making the load took; near 1, that set the pace


def throughput(port, queries, clients, seconds):
    """Have each client send a query when its last is answered. No answer may be empty.

    `queries` is an endless iterator of lines, as bytes.
    """
    with ExitStack() as cleanup, select.epoll() as poller:
        connections = {}
        for _ in range(clients):
            connection = cleanup.enter_context(socket.create_connection(("127.0.0.1", port)))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(b"!!\n" + next(queries))
            _receive(connection)
            connections[connection.fileno()] = connection
            poller.register(connection, select.EPOLLIN)
        answered, began, used = 0, time.perf_counter(), time.thread_time()
        for connection in connections.values():
            connection.send(next(queries))
        while (elapsed := time.perf_counter() - began) < seconds:
            for descriptor, _ in poller.poll(1):
                connection = connections[descriptor]
                _receive(connection)
                connection.send(next(queries))
                answered += 1
        own_share = (time.thread_time() - used) / elapsed
        for connection in connections.values():
            _receive(connection)
    return Throughput(answered / elapsed, own_share)


def _receive(connection):
    answer = connection.recv(1 << 16)
    assert answer[:1] == b"A", answer
    while not answer.endswith(b"\nC\n"):
        more = connection.recv(1 << 16)
        assert more, "the server has hung up"
        answer += more
