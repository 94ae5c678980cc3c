"""The section of ci/bench on many snapshots and volumes.

One pool is built at native speed, since that would take hours in an emulated guest. In the guest,
zublk and OpenZFS then import that same pool in turn.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median

from engines import OPENZFS, ZUBLK, Engine
from measure import GIB, MIB, ROUNDS, Job, Target, row, run, table
from on_host import new_pool, quietly

SNAPSHOTS = int(os.environ.get("BENCH_SNAPSHOTS", "10000"))
GROUPS = {"few": 100, "many": 1000}
GUEST_DISK = "/dev/disk/by-id/virtio-disk0"


def milliseconds(*command: object) -> float:
    start = time.monotonic()
    run(*command)
    return (time.monotonic() - start) * 1000


@contextmanager
def writing(target: Target, job: Job) -> Iterator[list[float]]:
    """Afterwards, the list has the longest wait of a write, in milliseconds."""
    longest: list[float] = []
    command = target.fio(job.with_options("--time_based", "--runtime=24h", "--thread"))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as fio:
        time.sleep(1)
        try:
            yield longest
            if fio.poll() is not None:
                sys.exit("the writer ended before the command did")
        finally:
            fio.send_signal(signal.SIGINT)
            output = fio.communicate()[0]
    report = json.loads(output[output.index("{") :])["jobs"][0]
    longest.append(report["write"]["lat_ns"]["max"] / 1e6)


def one_round(engine: Engine, pool: str, number: int) -> dict[str, float]:
    """Each round destroys other snapshots than those before it, so `number` must be new."""

    def vol(*arguments: object) -> float:
        return milliseconds(*engine.vol, *arguments)

    figures = {
        "take a snapshot": vol("snapshot", f"{pool}/v@new"),
        "destroy the newest": vol("destroy", f"{pool}/v@new"),
        "destroy one in the middle": vol("destroy", f"{pool}/v@{SNAPSHOTS // 2 + number}"),
        "destroy the oldest": vol("destroy", f"{pool}/v@{number}"),
        "get one property of one volume": vol("get", "volsize", f"{pool}/many/0"),
    }
    for group, count in GROUPS.items():
        figures[f"snapshot -r, {count} volumes"] = vol("snapshot", "-r", f"{pool}/{group}@all")
        figures[f"get -r, {count} volumes"] = vol("get", "-r", "-t", "volume", "used", f"{pool}/{group}")
        figures[f"destroy -r, {count} snapshots"] = vol("destroy", "-r", f"{pool}/{group}@all")
    return figures


def measure_engine(engine: Engine, pool: str, folder: object, first: int) -> dict[str, float]:
    """Imports the pool, and leaves it exported."""
    importing = milliseconds(*engine.pool, "import", "-f", "-N", "-d", folder, pool)
    rounds = [one_round(engine, pool, first + number) for number in range(ROUNDS)]
    run(*engine.pool, "export", pool)
    return {name: median(figures[name] for figures in rounds) for name in rounds[0]} | {"import": importing}


def in_guest(pool: str) -> None:
    run("modprobe", "zfs")
    os.mkdir("/tmp/members")
    os.symlink(os.path.realpath(GUEST_DISK), "/tmp/members/disk")
    ours = measure_engine(ZUBLK, pool, "/tmp/members", ROUNDS)
    theirs = measure_engine(OPENZFS, pool, "/tmp/members", 2 * ROUNDS)
    table("The same pool in the guest, in milliseconds", "command", "zublk", "OpenZFS", "ratio")
    for name in ours:
        row([name, f"{ours[name]:.0f}", f"{theirs[name]:.0f}", f"{ours[name] / theirs[name]:.2f}"])


def grow(pool: str, volume: Target) -> None:
    """A slow writer gives the snapshots blocks of their own."""
    table("As the pool grows, in milliseconds", "it has", "snapshot", "pool sync")

    def report(state: str, took: list[float]) -> None:
        sync = median(milliseconds("zublk", "pool", "sync", pool) for _ in range(20))
        row([state, f"{median(took[-20:]):.1f}" if took else "", f"{sync:.1f}"])

    with writing(volume, Job("", "randwrite", "16k", 1, extra=("--rate_iops=20",))):
        report("1 volume", [])
        for group, count in GROUPS.items():
            run("zublk", "vol", "create", "-o", "volmode=none", f"{pool}/{group}")
            for number in range(count):
                run("zublk", "vol", "create", "-s", "-V", "1G", f"{pool}/{group}/{number}")
            report(f"{count} more volumes", [])
        took: list[float] = []
        for number in range(SNAPSHOTS):
            took.append(milliseconds("zublk", "vol", "snapshot", f"{pool}/v@{number}"))
            if len(took) in (SNAPSHOTS // 100, SNAPSHOTS // 10, SNAPSHOTS):
                report(f"{len(took)} snapshots", took)


def stalls(pool: str, other: Target) -> None:
    def vol(*arguments: object) -> Callable[[], object]:
        return lambda: run("zublk", "vol", *arguments)

    run("zublk", "vol", "clone", f"{pool}/v@{SNAPSHOTS - 1}", f"{pool}/clone")
    commands = {
        "nothing": lambda: time.sleep(10),
        "get all of everything": vol("get", "-r", "all", pool),
        "snapshot -r": vol("snapshot", "-r", f"{pool}/many@all"),
        "written@ of the oldest snapshot": vol("get", f"written@{3 * ROUNDS}", f"{pool}/v"),
        "promote": vol("promote", f"{pool}/clone"),
        "destroy 1000 volumes": vol("destroy", "-r", f"{pool}/many"),
        "destroy every snapshot": vol("destroy", "-R", f"{pool}/clone@%"),
    }
    table("Beside 50 MiB/s of writes to another volume", "command", "seconds", "longest write, ms")
    for name, command in commands.items():
        with writing(other, Job("", "randwrite", "1m", 1, extra=("--rate=50m",))) as longest:
            start = time.monotonic()
            command()
            seconds = time.monotonic() - start
        row([name, f"{seconds:.2f}", f"{longest[0]:.0f}"])


def on_host(guest: str) -> None:
    with new_pool(32 * GIB) as pool:
        run("zublk", "vol", "set", "mountpoint=none", pool.name)
        volume, other = pool.volume("v", 256 * MIB), pool.volume("other", 256 * MIB)
        grow(pool.name, volume)
        run("zublk", "pool", "export", pool.name)
        table(f"With {SNAPSHOTS} snapshots of one volume", "command", "milliseconds")
        for name, figure in measure_engine(ZUBLK, pool.name, pool.members, 0).items():
            row([name, f"{figure:.0f}"])
        options = ["--disk", str(pool.members / "0"), "--memory", "4G", "--timeout", "3600"]
        settings = [f"{name}={value}" for name, value in os.environ.items() if name.startswith("BENCH_")]
        script = f"install zublk /usr/local/bin && exec python3 -u datasets.py --in-guest {pool.name}"
        try:
            subprocess.run([guest, "run", *options, "--", "env", *settings, "sh", "-c", script], check=True)
        finally:
            quietly("zublk", "pool", "import", "-f", "-d", pool.members, pool.name)
        stalls(pool.name, other)


if __name__ == "__main__":
    if sys.argv[1] == "--in-guest":
        in_guest(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory(dir="/dev/shm") as run_folder:
            os.environ["ZUBLK_RUN_DIR"] = run_folder
            on_host(sys.argv[1])
