"""The sections of ci/bench that run at native speed, over NBD, on files in the current folder."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import measure
from measure import GIB, MIB, Target, compare, fill, row, run, table

RANDOM_JOBS = [measure.READ_16K, measure.WRITE_16K]


def run_folder() -> Path:
    return Path(os.environ["ZUBLK_RUN_DIR"])


def quietly(*command: object) -> None:
    """Without the remark that volumes are served over NBD alone."""
    done = subprocess.run(list(map(str, command)), stderr=subprocess.PIPE, text=True, check=False)
    if done.returncode != 0:
        sys.exit(done.stderr)


@dataclass(frozen=True)
class Pool:
    name: str

    @property
    def members(self) -> Path:
        return Path(self.name).absolute()

    def volume(self, name: str, size: int, block: str = "16K", options: tuple[str, ...] = ()) -> Target:
        quietly("zublk", "vol", "create", "-s", "-V", size, "-b", block, *options, f"{self.name}/{name}")
        address = f"nbd+unix:///{self.name}/{name}?socket={run_folder() / self.name / 'nbd.sock'}"
        return Target("zublk", address, ("zublk", "pool", "sync", self.name))

    def server_figure(self, file: str, field: str) -> int:
        pid = (run_folder() / self.name / "pid").read_text().strip()
        lines = Path("/proc", pid, file).read_text().splitlines()
        return int(dict(line.split(":", 1) for line in lines)[field].split()[0])

    def commit_seconds(self) -> float:
        """The CPU time of the engine and of the commit's threads."""
        pid = (run_folder() / self.name / "pid").read_text().strip()
        tasks = Path("/proc", pid, "task").iterdir()
        own = [task for task in tasks if (task / "comm").read_text().startswith("commit")]
        return sum(int((task / "schedstat").read_text().split()[0]) for task in own) / 1e9


@contextmanager
def new_pool(*member_sizes: int, name: str = "bench") -> Iterator[Pool]:
    pool = Pool(f"{name}{os.getpid()}")
    pool.members.mkdir()
    members = [pool.members / str(number) for number in range(len(member_sizes))]
    for member, size in zip(members, member_sizes, strict=True):
        with member.open("wb") as file:
            file.truncate(size)
    quietly("zublk", "pool", "create", "-o", "ashift=12", pool.name, *members)
    try:
        yield pool
    finally:
        run("zublk", "pool", "export", "-f", pool.name)
        shutil.rmtree(pool.members)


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
    with new_pool(4 * GIB) as pool, qcow2(GIB) as theirs:
        ours = pool.volume("v", GIB)
        fill(ours)
        fill(theirs)
        compare("NBD, beside qcow2 with --cache=none", ours, theirs, RANDOM_JOBS)


def encryption() -> None:
    """Two pools, since a server with a key locks its memory."""
    jobs = [*RANDOM_JOBS, measure.WRITE_4K, measure.WRITE_STREAM, measure.READ_STREAM]
    with new_pool(4 * GIB, name="safe") as safe, new_pool(4 * GIB, name="clear") as clear:
        ours = replace(safe.volume("v", GIB, options=measure.encrypted()), name="encrypted")
        theirs = replace(clear.volume("v", GIB), name="unencrypted")
        fill(ours)
        fill(theirs)
        compare("AES-256-GCM over NBD", ours, theirs, jobs)


def growth() -> None:
    """Two pools, so that the two sizes can take turns."""
    most = int(os.environ["BENCH_GIB"]) * GIB
    sizes = (most, most // 10 // MIB * MIB)
    if shutil.disk_usage(".").free < 2 * most:
        sys.exit(f"this needs {2 * most // GIB} GiB of free space; BENCH_GIB sets a smaller size")
    jobs = [job.with_options("--norandommap") for job in RANDOM_JOBS]
    with new_pool(2 * most, name="large") as large, new_pool(2 * most, name="small") as small:
        targets = [
            replace(pool.volume("v", size), name=f"{size / GIB:.1f} GiB")
            for pool, size in zip((large, small), sizes, strict=True)
        ]
        for target in targets:
            fill(target)
        compare("Ten times the data", targets[0], targets[1], jobs)
        table("After more 16 KiB random writes", "data", "disk B/client B", "peak RSS, MiB")
        for pool, target in zip((large, small), targets, strict=True):
            before = pool.server_figure("io", "write_bytes")
            moved = measure.once_through(target, jobs[1].with_options("--io_size=1g")).bytes_moved
            amplification = (pool.server_figure("io", "write_bytes") - before) / moved
            row([target.name, f"{amplification:.2f}", pool.server_figure("status", "VmHWM") // 1024])


def import_time() -> None:
    table("Import of two sparse 10 TiB members", "round", "seconds")
    with new_pool(10 << 40, 10 << 40) as pool:
        fill(pool.volume("v", 256 * MIB))
        for number in range(1, measure.ROUNDS + 1):
            run("zublk", "pool", "export", pool.name)
            start = time.monotonic()
            quietly("zublk", "pool", "import", "-d", pool.members, pool.name)
            row([number, f"{time.monotonic() - start:.2f}"])


def neighbours() -> None:
    headings = ("round", "idle, µs", "flooded, µs", "ratio", "the flood's rate")
    table("99th percentile of depth-1 reads, beside 16 KiB writes to another volume", *headings)
    with new_pool(4 * GIB) as pool, ThreadPoolExecutor() as threads:
        reader, writer = pool.volume("reader", 512 * MIB), pool.volume("writer", GIB)
        fill(reader)
        # With no sync after each run, which would wait for the flood.
        reader = Target(reader.name, reader.address)
        job = measure.WRITE_16K.with_options("--time_based", f"--runtime={measure.SECONDS + 3}")
        for number in range(1, measure.ROUNDS + 1):
            idle = measure.timed(reader, measure.READ_ONE).p99_microseconds
            flood = threads.submit(measure.once_through, writer, job)
            time.sleep(1)
            busy = measure.timed(reader, measure.READ_ONE).p99_microseconds
            if flood.done():
                sys.exit("the flood of writes failed, or ended before the reads did")
            row([number, f"{idle:.0f}", f"{busy:.0f}", f"{busy / idle:.2f}", f"{flood.result().rate:.0f}"])


def fragmented() -> None:
    def cost(pool: Pool, target: Target) -> float:
        before = pool.commit_seconds()
        blocks = measure.once_through(target, measure.WRITE_NEW).bytes_moved / (16 << 10)
        microseconds = (pool.commit_seconds() - before) * 1e6 / blocks
        measure.trim_and_settle(target)
        return microseconds

    with new_pool(2 * GIB, name="empty") as empty, new_pool(2 * GIB, name="full") as full:
        measure.fragment(full.volume("filler", 2 * GIB, "4K"))
        sides = [(pool, pool.volume("v", 32 * MIB)) for pool in (empty, full)]
        capacity = run("zublk", "pool", "list", "-H", "-o", "capacity", full.name).strip()
        headings = ("round", "empty", f"{capacity} full", "ratio")
        table("The commit's CPU µs for a 16 KiB write, where only runs of 4 KiB are free", *headings)
        for number in range(1, measure.ROUNDS + 1):
            low, high = (cost(*side) for side in sides)
            row([number, f"{low:.1f}", f"{high:.1f}", f"{high / low:.1f}"])


def scale() -> None:
    # The largest goes last, as a rented disk may slow down after it.
    neighbours()
    import_time()
    growth()


if __name__ == "__main__":
    # In memory, as /run is, so that the server's state there does not count as disk writes.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        os.environ["ZUBLK_RUN_DIR"] = folder
        for section in sys.argv[1:]:
            {"nbd": nbd, "fragmented": fragmented, "scale": scale, "encryption": encryption}[section]()
