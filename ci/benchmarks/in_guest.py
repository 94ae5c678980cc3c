"""The sections of ci/bench that need ublk and OpenZFS. They run only inside the guest."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import streams

import latency
import measure
from engines import OPENZFS, ZUBLK, Engine
from measure import Target, compare, fill, row, run, table

SEVEN_JOBS = [
    measure.READ_4K,
    measure.WRITE_4K,
    measure.WRITE_16K,
    measure.READ_ONE,
    measure.WRITE_FLUSH,
    measure.WRITE_STREAM,
    measure.READ_STREAM,
]
THREE_JOBS = [measure.READ_4K, measure.WRITE_16K, measure.WRITE_STREAM]


@contextmanager
def ram_disks(each: int, mib: int) -> Iterator[tuple[list[str], list[str]]]:
    """Two equal sets of empty disks."""
    run("modprobe", "brd", f"rd_nr={2 * each}", f"rd_size={mib * 1024}")
    disks = [f"/dev/ram{number}" for number in range(2 * each)]
    yield disks[:each], disks[each:]
    run("udevadm", "settle")
    run("modprobe", "--remove", "--wait=10000", "brd")


@contextmanager
def pair(
    layout: list[str], disks: int, disk_mib: int, volume_mib: int = 256, cache: str = "metadata"
) -> Iterator[tuple[Target, Target]]:
    with ram_disks(disks, disk_mib) as (ours, theirs):
        yield (
            ZUBLK.volume(layout, ours, volume_mib, cache),
            OPENZFS.volume(layout, theirs, volume_mib, cache),
        )
        ZUBLK.export()
        OPENZFS.export()


def guest() -> None:
    with pair([], 1, 2048) as targets:
        compare("One RAM disk, no data cache", *targets, SEVEN_JOBS)


def encryption() -> None:
    with ram_disks(1, 2048) as sets:
        targets = []
        for engine, disks in zip((ZUBLK, OPENZFS), sets, strict=True):
            engine.create([], disks)
            targets.append(engine.add_volume("v", 256, "16K", options=measure.encrypted()))
            fill(targets[-1])
        compare("AES-256-GCM, one RAM disk, no data cache", targets[0], targets[1], SEVEN_JOBS)
        ZUBLK.export()
        OPENZFS.export()


def aged() -> None:
    with pair([], 1, 1024, volume_mib=760) as targets:
        for target in targets:
            measure.once_through(target, measure.WRITE_16K.with_options("--norandommap", "--io_size=380m"))
        full = [run(*e.pool, "list", "-H", "-o", "capacity", e.pool_name).strip() for e in (ZUBLK, OPENZFS)]
        compare(f"Aged by random writes, {full[0]} and {full[1]} full", *targets, THREE_JOBS)


def thin() -> None:
    with ram_disks(1, 2048) as (ours, theirs):
        volume = ZUBLK.volume([], ours, 256)
        run("vgcreate", "--quiet", "thin", *theirs)
        run(
            "lvcreate", "--quiet", "--monitor", "n", "-L", "1536M", "-V", "256M", "-T", "thin/pool", "-n", "v"
        )
        peer = Target("LVM-thin", "/dev/thin/v")
        fill(peer)
        compare("LVM-thin, which overwrites in place with no checksum", volume, peer, THREE_JOBS)
        ZUBLK.export()
        run("vgremove", "--quiet", "--force", "thin")


def layouts() -> None:
    with pair(["mirror"], 2, 1024) as targets:
        compare("Mirror of two", *targets, THREE_JOBS)
    with pair(["raidz2"], 6, 384) as targets:
        compare("raidz2 of six", *targets, THREE_JOBS)
    aged()
    with pair([], 1, 2048, cache="all") as targets:
        for target in targets:
            measure.once_through(target, measure.READ_STREAM)
        reads = [measure.READ_4K, measure.READ_ONE, measure.READ_STREAM]
        compare("A working set that fits OpenZFS's cache, primarycache=all", *targets, reads)
    thin()


def gangs() -> None:
    def cost(target: Target) -> float:
        microseconds = measure.once_through(target, measure.WRITE_NEW).cpu_microseconds
        measure.trim_and_settle(target)
        return microseconds

    headings = ("engine", "empty", "fragmented", "ratio", "capacity")
    table("The guest's CPU µs for a 16 KiB write, where only runs of 4 KiB are free", *headings)
    with ram_disks(1, 2048) as sets:
        for engine, disks in zip((ZUBLK, OPENZFS), sets, strict=True):
            engine.create([], disks)
            target = engine.add_volume("v", 32, "16K")
            low = median(cost(target) for _ in range(measure.ROUNDS))
            measure.fragment(engine.add_volume("filler", 2048, "4K"))
            capacity = run(*engine.pool, "list", "-H", "-o", "capacity", engine.pool_name).strip()
            high = median(cost(target) for _ in range(measure.ROUNDS))
            row([engine.name, f"{low:.0f}", f"{high:.0f}", f"{high / low:.1f}", capacity])
            engine.export()


def p99_during_scrub(engine: Engine, target: Target) -> float:
    """Counts only a run that lay wholly within a scrub, and shortens the run until one does."""
    milliseconds = measure.SECONDS * 1000
    while milliseconds >= 100:
        run(*engine.pool, "scrub", engine.pool_name)
        job = measure.READ_ONE.with_options("--time_based", f"--runtime={milliseconds}ms")
        result = measure.once_through(Target(target.name, target.address), job)
        within = "scrub in progress" in run(*engine.pool, "status", engine.pool_name)
        run(*engine.pool, "wait", "-t", "scrub", engine.pool_name)
        if within:
            return result.p99_microseconds
        milliseconds //= 2
    print(f"the scrub of {engine.name} ends too soon to measure reads beside it", file=sys.stderr)
    return math.nan


def scrub() -> None:
    table("99th percentile of depth-1 reads", "engine", "idle, µs", "scrubbing, µs", "ratio")
    with pair(["mirror"], 2, 2048, volume_mib=1280) as targets:
        for engine, target in zip((ZUBLK, OPENZFS), targets, strict=True):
            idle = measure.p99_of_reads(target)
            busy = median(p99_during_scrub(engine, target) for _ in range(measure.ROUNDS))
            row([engine.name, f"{idle:.0f}", f"{busy:.0f}", f"{busy / idle:.2f}"])


def removal() -> None:
    headings = ("round", "zublk, verified", "OpenZFS removal", "OpenZFS scrub", "ratio")
    table("Seconds to remove an idle disk that holds 512 MiB", *headings)
    for number in range(1, measure.ROUNDS + 1):
        with ram_disks(2, 1024) as (ours, theirs):
            for engine, disks in ((ZUBLK, ours), (OPENZFS, theirs)):
                engine.volume([], disks[:1], 512)
                run(*engine.pool, "add", engine.pool_name, disks[1])
            verified = ZUBLK.seconds_for("remove", ours[0])
            copied = OPENZFS.seconds_for("remove", theirs[0])
            scrubbed = OPENZFS.seconds_for("scrub")
            figures = (verified, copied, scrubbed, verified / (copied + scrubbed))
            row([number, *(f"{figure:.2f}" for figure in figures)])
            ZUBLK.export()
            OPENZFS.export()


def transfers() -> None:
    for title, compressible in (("Random data", False), ("Data that compresses to half", True)):
        with pair([], 1, 2048, streams.VOLUME_MIB) as targets:
            streams.compare(title, targets, compressible)
            if not compressible:
                streams.beside(targets)


if __name__ == "__main__":
    if not os.path.exists("/ci/job"):
        sys.exit("this overwrites /dev/ram*, so it runs only in the guest: use ci/bench")
    run("modprobe", "zfs")
    sections = {"guest": guest, "layouts": layouts, "gangs": gangs, "scrub": scrub, "removal": removal}
    sections |= latency.SECTIONS
    sections["streams"] = transfers
    sections["encryption"] = encryption
    for section in sys.argv[1:]:
        sections[section]()
