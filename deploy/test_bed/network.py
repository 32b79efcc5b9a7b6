"""Hosts on one bridge, and what can go wrong between them."""

import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

SUBNET = "10.77.0"
PATIENCE_S = 1200
"""Only a fault of the product makes a wait run out, however busy the machine is."""


class CheckFailedError(Exception):
    pass


def check(holds, complaint):
    if not holds:
        raise CheckFailedError(complaint)


def wait_until(condition, what, every_s=0.2):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        check(time.monotonic() < deadline, f"Waited in vain until {what}.")
        time.sleep(every_s)
    return found


def command(text, **options):
    """Run words that this package has written itself."""
    return subprocess.run(
        text.split(), check=True, text=True, capture_output=True, **options
    ).stdout


class Network:
    """The bridge. This process is on it too, so that it can watch the storage."""

    def __init__(self, folder):
        links = [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))]
        is_apart = os.getppid() == 1 and not links and not command("ip route").strip()
        check(is_apart, "Start the test bed by deploy/run-test-bed, which isolates it.")
        self.folder, self.hosts = folder, {}
        (folder / "logs").mkdir()
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        for name in ("hosts", "nsswitch.conf"):
            subprocess.run(["mount", "--bind", folder / name, f"/etc/{name}"], check=True)
        command("mount -t tmpfs none /run")
        command("ip link set lo up")
        command("ip link add bridge0 type bridge")
        command(f"ip address add {SUBNET}.1/24 dev bridge0")
        command("ip link set bridge0 up")

    def host(self, name, name_leads_to=None):
        if name not in self.hosts:
            self.hosts[name] = host = Host(name, f"{SUBNET}.{len(self.hosts) + 10}", self.folder)
            with (self.folder / "hosts").open("a") as file:
                file.write(f"{name_leads_to or host.address} {name}\n")
        return self.hosts[name]


class Host:
    def __init__(self, name, address, folder):
        self.name, self.address, self._folder = name, address, folder
        self._relays = []
        command(f"ip netns add {name}")
        command(f"ip link add {name} type veth peer name eth0 netns {name}")
        command(f"ip link set {name} master bridge0 up")
        command(f"ip -netns {name} address add {address}/24 dev eth0")
        command(f"ip -netns {name} link set eth0 up")
        command(f"ip -netns {name} link set lo up")

    def start(self, label, *words, **options):
        """Start a process under this host's name. Its attribute `log` is where it prints."""
        named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', self.name]
        log = self._folder / "logs" / f"{self.name}-{label}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                ["ip", "netns", "exec", self.name, *named, *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                **options,
            )
        process.log = log
        return process

    def cut_off(self, verdict="drop"):
        """Lose every packet. With the verdict `reject with tcp reset`, senders know at once."""
        rules = f"""table inet cut {{
            chain incoming {{ type filter hook input priority 0; iif eth0 {verdict}; }}
            chain outgoing {{ type filter hook output priority 0; {_outgoing(verdict)} }}
        }}"""
        command(f"ip netns exec {self.name} nft -f -", input=rules)

    def let_back(self):
        command(f"ip netns exec {self.name} nft flush ruleset")

    def kill(self):
        """As a power cut does: its peers are told nothing."""
        self.cut_off()
        for pid in command(f"ip netns pids {self.name}").split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)

    def delay(self, milliseconds):
        """Hold each packet back in each direction, by leading the link through wirefilter."""
        near, far, side = (f"{self.name}-{end}" for end in "abs")
        command(f"ip link add {side} up type bridge")
        for tap, bridge in ((near, side), (far, "bridge0")):
            command(f"ip tuntap add {tap} mode tap")
            command(f"ip link set {tap} master {bridge} up")
        command(f"ip link set {self.name} master {side}")
        hub = Path("/run", side)
        quiet = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.STDOUT,
        }
        self._relays = [
            subprocess.Popen(["vde_switch", "--hub", "--tap", near, "--sock", hub], **quiet)
        ]
        wait_until((hub / "ctl").exists, "the hub is up")
        wire = ["wirefilter", "-v", f"{hub}:tap://{far}", "-d", str(milliseconds)]
        self._relays.append(subprocess.Popen(wire, **quiet))

    def end_delay(self):
        command(f"ip link set {self.name} master bridge0")
        for relay in self._relays:
            relay.kill()
            relay.communicate()
        for end in "abs":
            command(f"ip link delete {self.name}-{end}")

    def round_trip_ms(self, port):
        """The time that a connection to one of this host's servers takes, or None."""
        start = time.monotonic()
        with suppress(OSError), socket.create_connection((self.address, port), timeout=5):
            return 1e3 * (time.monotonic() - start)
        return None


def _outgoing(verdict):
    return "oif eth0 drop;" if verdict == "drop" else ""
