"""Closing the embedded engine's port to everyone else.

Sail has no password and no Unix socket, and it runs any Python that a client sends. Other users of the machine can
reach loopback. So once this process has connected, the server stops listening.
"""

import os
import socket

import psutil

from drspark.errors import SetupError


def close_port(port: int) -> None:
    """Stop listening on `port`, and fail if another process has connected meanwhile. Our own connection stays."""
    for connection in psutil.Process().net_connections("tcp"):
        is_listener = connection.status == psutil.CONN_LISTEN and connection.laddr.port == port
        if is_listener and connection.fd >= 0:  # Windows gives no descriptor
            # The server still owns the descriptor, so it must stay open. It becomes a socket that nobody can reach.
            with socket.socket() as unbound:
                os.dup2(unbound.fileno(), connection.fd, inheritable=False)

    connections = [each for each in psutil.Process().net_connections("tcp") if each.raddr]
    client_ports = {each.raddr.port for each in connections if each.laddr.port == port}
    own_ports = {each.laddr.port for each in connections if each.raddr.port == port}
    if client_ports - own_ports:
        raise SetupError(
            "Another program connected to the embedded engine as it started, so the engine was stopped. "
            "Try again, or use --engine spark."
        )
