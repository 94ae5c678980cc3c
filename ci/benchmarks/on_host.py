"""The sections of ci/bench that run at native speed, over NBD, on files in the current folder."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import measure
from measure import GIB, MIB, Target, compare, fill, row, run, table

POOL = f"bench{os.getpid()}"
MEMBERS = Path("members").absolute()
RANDOM_JOBS = [measure.READ_16K, measure.WRITE_16K]


def run_folder() -> Path:
    return Path(os.environ["ZUBLK_RUN_DIR"])


@contextmanager
def pool(*member_sizes: int) -> Iterator[None]:
    MEMBERS.mkdir()
    members = [MEMBERS / str(number) for number in range(len(member_sizes))]
    for member, size in zip(members, member_sizes, strict=True):
        with member.open("wb") as file:
            file.truncate(size)
    run("zublk", "pool", "create", "-o", "ashift=12", POOL, *members)
    try:
        yield
    finally:
        run("zublk", "pool", "export", "-f", POOL)
        shutil.rmtree(MEMBERS)


def volume(name: str, size: int) -> Target:
    run("zublk", "vol", "create", "-s", "-V", size, "-b", "16K", f"{POOL}/{name}")
    address = f"nbd+unix:///{POOL}/{name}?socket={run_folder() / POOL / 'nbd.sock'}"
    return Target("zublk", address, ("zublk", "pool", "sync", POOL))


def server_figure(file: str, field: str) -> int:
    pid = (run_folder() / POOL / "pid").read_text().strip()
    lines = Path("/proc", pid, file).read_text().splitlines()
    return int(dict(line.split(":", 1) for line in lines)[field].split()[0])


@contextmanager
def qcow2(size: int) -> Iterator[Target]:
    socket, pid_file = run_folder() / "qemu.sock", run_folder() / "qemu.pid"
    run("qemu-img", "create", "-f", "qcow2", "peer.qcow2", size)
    serving = ["--fork", "--persistent", "--shared=8", f"--socket={socket}", f"--pid-file={pid_file}"]
    subprocess.run(["qemu-nbd", *serving, "--format=qcow2", "--cache=none", "peer.qcow2"], check=True)
    try:
        yield Target("qemu-nbd", f"nbd+unix:///?socket={socket}")
    finally:
        os.kill(int(pid_file.read_text()), signal.SIGTERM)
        os.unlink("peer.qcow2")


def nbd() -> None:
    with pool(4 * GIB), qcow2(GIB) as theirs:
        ours = volume("v", GIB)
        fill(ours)
        fill(theirs)
        compare("NBD, beside qcow2 with --cache=none", ours, theirs, RANDOM_JOBS)


def growth() -> None:
    large = int(os.environ["BENCH_GIB"]) * GIB
    if shutil.disk_usage(".").free < 2 * large:
        sys.exit(f"this needs {2 * large // GIB} GiB of free space; BENCH_GIB sets a smaller size")
    headings = ("written", "reads/s", "writes/s", "disk B/client B", "peak RSS, MiB")
    table("16 KiB random I/O as the data grows", *headings)
    rates = []
    with pool(2 * large):
        target = volume("v", large)
        for size in (large // 10 // MIB * MIB, large):
            fill(target, f"--size={size}")
            read, write = (job.with_options(f"--size={size}", "--norandommap") for job in RANDOM_JOBS)
            reads = median(measure.timed(target, read).rate for _ in range(measure.ROUNDS))
            before = server_figure("io", "write_bytes")
            results = [measure.timed(target, write) for _ in range(measure.ROUNDS)]
            to_disk = server_figure("io", "write_bytes") - before
            amplification = to_disk / sum(result.bytes_moved for result in results)
            writes = median(result.rate for result in results)
            rates.append((reads, writes))
            peak = server_figure("status", "VmHWM") // 1024
            row([f"{size / GIB:.1f} GiB", f"{reads:.0f}", f"{writes:.0f}", f"{amplification:.2f}", peak])
    row(["ratio", *(f"{late / early:.2f}" for early, late in zip(*rates, strict=True)), "", ""])


def import_time() -> None:
    table("Import of two sparse 10 TiB members", "round", "seconds")
    with pool(10 << 40, 10 << 40):
        fill(volume("v", 256 * MIB))
        for number in range(1, measure.ROUNDS + 1):
            run("zublk", "pool", "export", POOL)
            start = time.monotonic()
            run("zublk", "pool", "import", "-d", MEMBERS, POOL)
            row([number, f"{time.monotonic() - start:.2f}"])


def neighbours() -> None:
    table("99th percentile of depth-1 reads", "beside", "idle, µs", "flooded, µs", "ratio")
    with pool(4 * GIB):
        reader, writer = volume("reader", 512 * MIB), volume("writer", GIB)
        fill(reader)
        idle = measure.p99_of_reads(reader)
        # With no sync after each run, which would give the reader a pause from the flood.
        reader = Target(reader.name, reader.address)
        seconds = (measure.SECONDS + 2) * measure.ROUNDS + 2
        flood = writer.fio(measure.WRITE_16K.with_options("--time_based", f"--runtime={seconds}"))
        with subprocess.Popen(flood, stdout=subprocess.DEVNULL) as flooding:
            time.sleep(1)
            busy = measure.p99_of_reads(reader)
            outlasted = flooding.poll() is None
        if flooding.returncode != 0 or not outlasted:
            sys.exit("the flood of writes failed, or ended before the reads did")
        row(["16 KiB writes to another volume", f"{idle:.0f}", f"{busy:.0f}", f"{busy / idle:.2f}"])


def scale() -> None:
    growth()
    import_time()
    neighbours()


if __name__ == "__main__":
    # In memory, as /run is, so that the server's state there does not count as disk writes.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        os.environ["ZUBLK_RUN_DIR"] = folder
        for section in sys.argv[1:]:
            {"nbd": nbd, "scale": scale}[section]()
