"""Runs fio, and prints comparisons."""

import json
import os
import subprocess
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median

SECONDS = int(os.environ["BENCH_SECONDS"])
ROUNDS = int(os.environ["BENCH_ROUNDS"])
MIB = 1 << 20
GIB = 1 << 30


def run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout


@dataclass(frozen=True)
class Job:
    title: str
    pattern: str
    block: str
    depth: int
    processes: int = 1
    extra: tuple[str, ...] = ()

    def with_options(self, *options: str) -> "Job":
        return replace(self, extra=self.extra + options)


READ_4K = Job("4 KiB random read, 2 x depth 32", "randread", "4k", 32, 2)
WRITE_4K = Job("4 KiB random write, 2 x depth 32", "randwrite", "4k", 32, 2)
READ_16K = Job("16 KiB random read, 2 x depth 32", "randread", "16k", 32, 2)
WRITE_16K = Job("16 KiB random write, 2 x depth 32", "randwrite", "16k", 32, 2)
READ_ONE = Job("4 KiB random read, depth 1", "randread", "4k", 1)
WRITE_FLUSH = Job("16 KiB write and flush, depth 1", "randwrite", "16k", 1, extra=("--fdatasync=1",))
WRITE_STREAM = Job("1 MiB sequential write", "write", "1m", 8)
READ_STREAM = Job("1 MiB sequential read", "read", "1m", 8)
WRITE_NEW = Job("2,048 new blocks of 16 KiB", "write", "16k", 32, extra=("--size=32m",))


@dataclass(frozen=True)
class Target:
    """A block device or an NBD address, and the command that finishes its background writing."""

    name: str
    address: str
    sync: tuple[str, ...] = ("true",)

    def fio(self, job: Job) -> list[str]:
        if self.address.startswith("nbd+"):
            access = ["--ioengine=nbd", f"--uri={self.address}"]
        else:
            access = ["--ioengine=libaio", "--direct=1", f"--filename={self.address}"]
        shape = [f"--rw={job.pattern}", f"--bs={job.block}", f"--iodepth={job.depth}"]
        report = ["--group_reporting", "--output-format=json"]
        options = [*access, *shape, f"--numjobs={job.processes}", *report, *job.extra]
        return ["fio", "--name=job", "--end_fsync=1", *options]


@dataclass(frozen=True)
class Result:
    rate: float
    cpu_microseconds: float
    p99_microseconds: float
    bytes_moved: int
    # Requests a second, if the closing sync counts too.
    settled_rate: float


def busy_seconds() -> float:
    """CPU time of the whole machine, so that kernel threads, servers and fio all count."""
    with open("/proc/stat") as stat:
        user, nice, system, _idle, _waiting, irq, softirq = map(int, stat.readline().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def once_through(target: Target, job: Job) -> Result:
    """CPU time includes the closing sync, since work put off is still work."""
    before = busy_seconds()
    output = run(*target.fio(job))
    start = time.monotonic()
    run(*target.sync)
    syncing = time.monotonic() - start
    cpu = busy_seconds() - before
    # The NBD engine prints a greeting first.
    report = json.loads(output[output.index("{") :])["jobs"][0]
    side = report["read" if "read" in job.pattern else "write"]
    p99 = side["clat_ns"]["percentile"]["99.000000"]
    if "--fdatasync=1" in job.extra:
        p99 += report["sync"]["lat_ns"].get("percentile", {}).get("99.000000", 0)
    requests = side["total_ios"]
    settled = requests / (report["job_runtime"] / 1e3 / job.processes + syncing)
    return Result(side["iops"], cpu * 1e6 / requests, p99 / 1e3, side["io_bytes"], settled)


def timed(target: Target, job: Job) -> Result:
    return once_through(target, job.with_options("--time_based", f"--runtime={SECONDS}"))


def encrypted() -> tuple[str, ...]:
    """The options for a volume with AES-256-GCM. Its key is a file in the current folder."""
    with open("key", "wb") as file:
        file.write(bytes(range(32)))
    settings = ("encryption=aes-256-gcm", "keyformat=raw", f"keylocation=file://{os.path.abspath('key')}")
    return tuple(word for setting in settings for word in ("-o", setting))


def fill(target: Target, *options: str) -> None:
    once_through(target, WRITE_STREAM.with_options(*options))


def fragment(filler: Target) -> None:
    """Leaves a pool of 2 GiB 85% full, with only runs of 4 KiB free. `filler` has blocks of that size."""
    fill(filler, "--size=1600m")
    trim_and_settle(filler, "--rw=trim:16k", "--bs=4k", "--size=1600m", "--io_size=320m")
    fill(filler, "--offset=1600m", "--size=300m")


def trim_and_settle(target: Target, *options: str) -> None:
    """Discards, and commits until the space can be used again."""
    run(*target.fio(Job("", "trim", "1m", 16, extra=options)))
    for _ in range(4):
        run(*target.sync)
        run(*target.fio(Job("", "write", "16k", 1, extra=("--size=16k",))))


def p99_of_reads(target: Target) -> float:
    return median(timed(target, READ_ONE).p99_microseconds for _ in range(ROUNDS))


def row(cells: Iterable[object]) -> None:
    first, *rest = cells
    print(f"| {first!s:<36} | " + " | ".join(f"{cell!s:>15}" for cell in rest) + " |")


def table(title: str, *headings: str) -> None:
    print(f"\n## {title}\n")
    row(headings)
    row(["-" * 36, *["-" * 14 + ":"] * (len(headings) - 1)])


def both(ours: Iterable[float], theirs: Iterable[float]) -> str:
    return f"{median(ours):.0f} / {median(theirs):.0f}"


def compare(title: str, ours: Target, theirs: Target, jobs: Sequence[Job]) -> None:
    """Takes the two in turns, so that a change in the machine's speed touches both."""
    headings = ("job", "ratio", "range", "requests/s", "CPU µs/request", "99th pct, µs")
    table(f"{title} ({ours.name} / {theirs.name})", *headings)
    for job in jobs:
        turns = [(timed(ours, job), timed(theirs, job)) for _ in range(ROUNDS)]
        ratios = [a.rate / b.rate for a, b in turns]
        row(
            [
                job.title,
                f"{median(ratios):.2f}",
                f"{min(ratios):.2f} to {max(ratios):.2f}",
                both((a.rate for a, _ in turns), (b.rate for _, b in turns)),
                both((a.cpu_microseconds for a, _ in turns), (b.cpu_microseconds for _, b in turns)),
                both((a.p99_microseconds for a, _ in turns), (b.p99_microseconds for _, b in turns)),
            ]
        )
