"""Which addresses other hosts can reach. Nothing is sent to find out."""

import ipaddress


def is_loopback(host: str) -> bool:
    """Whether a name or address means, on each host, only that host itself."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
