"""The sections of ci/bench on disks that take time to answer, beside a zvol with its defaults.

Every job starts with empty caches, and its time includes the commit of what it wrote.
"""

import json
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import measure
from engines import OPENZFS, ZUBLK, Engine
from measure import Job, Target, row, run, table

# Gives a rate, in any unit.
Work = Callable[[Engine, Target], float]

READ_128K = Job("128 KiB sequential read, depth 1", "read", "128k", 1)
WRITE_128K = Job("128 KiB sequential write, depth 1", "write", "128k", 1)
READ_16K = Job("16 KiB random read, depth 32", "randread", "16k", 32)
WRITE_16K = Job("16 KiB random write, depth 32", "randwrite", "16k", 32)
WRITE_FLUSH = Job("4 KiB random write and flush", "randwrite", "4k", 1, extra=("--fdatasync=1",))
NINE_JOBS = [
    READ_128K,
    Job("4 KiB sequential read, depth 1", "read", "4k", 1),
    READ_16K,
    Job("4 KiB sequential write, depth 1", "write", "4k", 1),
    WRITE_128K,
    Job("16 KiB random write, depth 1", "randwrite", "16k", 1),
    WRITE_16K,
    Job("4 KiB random write, depth 32", "randwrite", "4k", 32),
    WRITE_FLUSH,
]
FIVE_JOBS = [READ_128K, READ_16K, WRITE_128K, WRITE_16K, WRITE_FLUSH]
DATABASE_JOBS = [
    Job("8 KiB appends to a log, flushed", "write", "8k", 1, extra=("--fdatasync=1",)),
    Job("8 KiB pages, flushed, 4 clients", "randwrite", "8k", 1, 4, ("--fdatasync=1",)),
]
VOLUME_MIB = 256
SCANNED_MIB = 768
CLONES = 4


@dataclass(frozen=True)
class Model:
    """A null_blk disk. It has no seek time, and moves up to 1 MiB in a request."""

    microseconds: int
    depth: int

    def make(self, name: str) -> Path:
        folder = Path("/sys/kernel/config/nullb", name)
        folder.mkdir()
        settings = {
            "size": 2048,
            "blocksize": 4096,
            "memory_backed": 1,
            "irqmode": 2,
            "completion_nsec": self.microseconds * 1000,
            "hw_queue_depth": self.depth,
            "max_sectors": 2048,
            "power": 1,
        }
        for key, value in settings.items():
            (folder / key).write_text(str(value))
        if self.depth == 1:
            for key, text in ("rotational", "1"), ("scheduler", "mq-deadline"), ("nr_requests", "256"):
                Path("/sys/block", name, "queue", key).write_text(text)
        return folder


SLOW = Model(microseconds=4000, depth=1)
SSD = Model(microseconds=100, depth=64)


def load_null_blk() -> None:
    run("modprobe", "null_blk", "nr_devices=0")
    run("sh", "-c", "mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config")


@contextmanager
def pair(model: Model, layout: list[str], disks: int) -> Iterator[list[tuple[Engine, Target]]]:
    load_null_blk()
    sides = []
    folders: list[Path] = []
    for engine in ZUBLK, OPENZFS:
        names = [f"{engine.pool_name}-{letter}" for letter in "abcdef"[:disks]]
        folders += map(model.make, names)
        paths = [f"/dev/{name}" for name in names]
        sides.append((engine, engine.volume(layout, paths, VOLUME_MIB, "all")))
    yield sides
    for engine, _ in sides:
        engine.export()
    run("udevadm", "settle")
    for folder in folders:
        folder.rmdir()


def requests_a_second(job: Job, _engine: Engine, target: Target) -> float:
    # A zvol's last close waits for its commit, and fio would not count that time.
    with open(target.address, "rb"):
        return measure.timed(target, job.with_options("--end_fsync=0")).settled_rate


def compare(title: str, sides: list[tuple[Engine, Target]], works: dict[str, Work]) -> None:
    table(f"{title} (zublk / OpenZFS)", "job", "ratio", "range", "rates")
    for name, work in works.items():
        ours: list[float] = []
        theirs: list[float] = []
        for _ in range(measure.ROUNDS):
            for rates, (engine, target) in zip((ours, theirs), sides, strict=True):
                engine.forget()
                rates.append(work(engine, target))
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        row([name, f"{median(ratios):.2f}", spread, measure.both(ours, theirs)])


def fio_jobs(jobs: list[Job]) -> dict[str, Work]:
    return {job.title: partial(requests_a_second, job) for job in jobs}


def unpack(_engine: Engine, target: Target) -> float:
    """Files a second, from mkfs to the last commit. The tree is Python's standard library."""
    archive, mount = Path("/tmp/tree.tar"), Path("/tmp/mount")
    if not archive.exists():
        run("tar", "-cf", archive, "-C", Path(subprocess.__file__).parent, ".")
        mount.mkdir()
    files, start = len(run("tar", "-tf", archive).splitlines()), time.monotonic()
    run("mkfs.ext4", "-q", "-F", target.address)
    run("mount", target.address, mount)
    run("tar", "-xf", archive, "-C", mount)
    run("umount", mount)
    run(*target.sync)
    return files / (time.monotonic() - start)


def read_clones(engine: Engine, _target: Target) -> float:
    """MiB a second, while each clone is read from its start."""
    devices = [f"{engine.links}/{engine.pool_name}/clone{number}" for number in range(CLONES)]
    run("udevadm", "wait", "--timeout=60", *devices)
    job, start = READ_128K.with_options(f"--size={VOLUME_MIB // 2}m"), time.monotonic()
    commands = [Target(engine.name, device).fio(job) for device in devices]
    readers = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    if any([reader.wait() for reader in readers]):
        raise RuntimeError("fio could not read a clone")
    return CLONES * VOLUME_MIB / 2 / (time.monotonic() - start)


def slow() -> None:
    with pair(SLOW, [], 1) as sides:
        compare("One disk of 4 ms", sides, fio_jobs(NINE_JOBS))


def slow_layouts() -> None:
    with pair(SLOW, ["mirror"], 2) as sides:
        compare("A mirror of two disks of 4 ms", sides, fio_jobs(FIVE_JOBS))
    with pair(SLOW, ["raidz2"], 6) as sides:
        compare("A raidz2 of six disks of 4 ms", sides, fio_jobs(FIVE_JOBS))


def ssd() -> None:
    with pair(SSD, [], 1) as sides:
        compare("One disk of 100 µs, with a deep queue", sides, fio_jobs(NINE_JOBS))


def work() -> None:
    with pair(SLOW, [], 1) as sides:
        for engine, _ in sides:
            snapshot = f"{engine.pool_name}/v@template"
            run(*engine.vol, "snapshot", snapshot)
            for number in range(CLONES):
                run(*engine.vol, "clone", snapshot, f"{engine.pool_name}/clone{number}")
        works = {
            f"{CLONES} clones read at once": read_clones,
            **fio_jobs(DATABASE_JOBS),
            "mkfs.ext4, and unpacking a tree": unpack,
        }
        compare("Everyday work on one disk of 4 ms", sides, works)


def beside_reads(target: Target, per_second: int, work: Callable[[], object]) -> tuple[float, float]:
    """The seconds that `work` takes, and the 99th percentile of the reads meanwhile."""
    job = Job("", "randread", "16k", 1, extra=(f"--rate_iops={per_second}", "--time_based", "--runtime=1h"))
    with subprocess.Popen(target.fio(job), stdout=subprocess.PIPE, text=True) as reader:
        try:
            time.sleep(1)
            start = time.monotonic()
            work()
            seconds = time.monotonic() - start
        finally:
            reader.send_signal(signal.SIGINT)
        output = reader.communicate()[0]
    report = json.loads(output[output.index("{") :])["jobs"][0]
    return seconds, report["read"]["clat_ns"]["percentile"]["99.000000"]


def scan_figures(engine: Engine, model: Model, layout: list[str], disks: int, per_second: int) -> None:
    names = [f"{engine.pool_name}-{letter}" for letter in "abcdef"[: disks + 1]]
    folders = [model.make(name) for name in names]
    spare, *members = (f"/dev/{name}" for name in names)
    target = engine.volume(layout, members, SCANNED_MIB)
    exchange = [members[0], spare]

    def resilver() -> None:
        run(*engine.pool, "replace", "-f", "-w", engine.pool_name, *exchange)
        exchange.reverse()

    _, quiet = beside_reads(target, per_second, partial(time.sleep, measure.SECONDS))
    works: dict[str, Callable[[], object]] = {
        "scrub": partial(engine.seconds_for, "scrub"),
        "resilver": resilver,
    }
    for name, work in works.items():
        rounds = []
        for _ in range(measure.ROUNDS):
            # Long enough for the members to count as idle.
            time.sleep(3)
            start = time.monotonic()
            work()
            rounds.append((time.monotonic() - start, *beside_reads(target, per_second, work)))
        idle, loaded, p99 = map(median, zip(*rounds, strict=True))
        rates = (f"{SCANNED_MIB / seconds:.0f}" for seconds in (idle, loaded))
        row([f"{engine.name}, {name}", *rates, f"{idle / loaded:.0%}", f"{p99 / quiet:.1f}"])
    engine.export()
    run("udevadm", "settle")
    for folder in folders:
        folder.rmdir()


def scans() -> None:
    load_null_blk()
    pools = {
        "A mirror of disks of 100 µs": (SSD, ["mirror"], 2, 1000),
        "A mirror of disks of 4 ms": (SLOW, ["mirror"], 2, 200),
        "A raidz of four disks of 4 ms": (SLOW, ["raidz"], 4, 80),
    }
    for title, (model, layout, disks, per_second) in pools.items():
        headings = ("job", "MiB/s, idle", "beside reads", "share", "99th pct/idle")
        table(f"{title}, and up to {per_second} reads a second", *headings)
        for engine in ZUBLK, OPENZFS:
            scan_figures(engine, model, layout, disks, per_second)


SECTIONS = {"scans": scans, "slow": slow, "slow-layouts": slow_layouts, "ssd": ssd, "work": work}
