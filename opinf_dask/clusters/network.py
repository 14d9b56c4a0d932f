"""Choosing the address that compute nodes reach the scheduler at, without probing the network."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import psutil

LOOPBACK = "127.0.0.1"
# Bridges to this machine's containers and virtual machines.
_INWARD = ("docker", "br-", "virbr", "podman", "cni", "lxc", "lxd")


def reachable_address() -> str:
    """That of the default route's interface, else of the host's name, else of any interface."""
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    found = [
        (name, entry.address)
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if name in up and entry.family == socket.AF_INET
        if not ip_address(entry.address).is_loopback
    ]
    for route in _default_routes():
        for name, address in found:
            if name == route:
                return address
    if len(found) > 1:
        with suppress(OSError, UnicodeError):
            named = socket.gethostbyname_ex(socket.gethostname())[2]
            found = [entry for entry in found if entry[1] in named] or found
    found.sort(key=lambda entry: (entry[0].startswith(_INWARD), ip_address(entry[1]).is_link_local))
    return found[0][1] if found else LOOPBACK


def _default_routes() -> list[str]:
    """The interfaces that have one, the preferred first. Only Linux tells."""
    try:
        rows = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
    except OSError:
        return []
    defaults = [row for row in rows if row[1] == row[7] == "00000000"]  # destination and mask
    return [row[0] for row in sorted(defaults, key=lambda row: int(row[6]))]  # by metric
