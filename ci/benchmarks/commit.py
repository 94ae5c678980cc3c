"""The section of ci/bench on the commit: how much of it is serial, and what scattered writes cost it."""

import os
import tempfile
from pathlib import Path
from statistics import median

import measure
from measure import GIB, MIB, Job, fill, row, run, table
from on_host import Pool, new_pool, quietly, run_folder

# The engine's thread. Those that share its work are commit-0, commit-1 and so on.
ENGINE = "commit"


def thread_files(pool: Pool, file: str) -> list[tuple[str, str]]:
    """Each thread's name, and that file of its folder in /proc."""
    pid = (run_folder() / pool.name / "pid").read_text().strip()
    tasks = Path("/proc", pid, "task").iterdir()
    return [((task / "comm").read_text().strip(), (task / file).read_text()) for task in tasks]


def cpu_seconds(pool: Pool) -> tuple[float, float, float]:
    """Of the engine, of the threads that share its work, and of the whole server."""
    times = [(name, int(text.split()[0]) / 1e9) for name, text in thread_files(pool, "schedstat")]
    engine = sum(seconds for name, seconds in times if name == ENGINE)
    shared = sum(seconds for name, seconds in times if name.startswith(f"{ENGINE}-"))
    return engine, shared, sum(seconds for _, seconds in times)


def commit_waits(pool: Pool) -> int:
    texts = [text for name, text in thread_files(pool, "status") if name.startswith(ENGINE)]
    return sum(int(text.split("\nvoluntary_ctxt_switches:")[1].split()[0]) for text in texts)


def reimport(pool: Pool, *options: str) -> None:
    run("zublk", "pool", "export", pool.name)
    quietly("zublk", "pool", "import", "-d", pool.members, *options, pool.name)


def serial_share() -> None:
    headings = ("job", "serial, %", "range", "parallel commit, %", "server µs/request")
    table("The server's CPU time in random writes, by thread", *headings)
    with new_pool(32 * GIB) as pool:
        target = pool.volume("v", 2 * GIB)
        fill(target)
        for job in (measure.WRITE_16K, measure.WRITE_4K):
            rounds = []
            for _ in range(measure.ROUNDS):
                before = cpu_seconds(pool)
                moved = measure.once_through(target, job.with_options("--number_ios=65536")).bytes_moved
                engine, shared, whole = (
                    now - then for now, then in zip(cpu_seconds(pool), before, strict=True)
                )
                requests = moved / (int(job.block.removesuffix("k")) << 10)
                rounds.append((100 * engine / whole, 100 * shared / whole, 1e6 * whole / requests))
            serial, parallel, cost = zip(*rounds, strict=True)
            spread = f"{min(serial):.1f} to {max(serial):.1f}"
            row(
                [job.title, f"{median(serial):.1f}", spread, f"{median(parallel):.1f}", f"{median(cost):.0f}"]
            )


def scattered_metadata() -> None:
    table("Waits of a commit for 4,096 indirect blocks, with cold caches", "writes are apart by", "waits")
    with new_pool(*[GIB] * 4) as pool:
        for stride in (2 * MIB, 256 * MIB):
            target = pool.volume(f"v{stride}", 4096 * stride)
            job = Job("", f"write:{stride - (16 << 10)}", "16k", 32, extra=("--number_ios=4096",))
            measure.once_through(target, job)
            # An import reads what the last txgs wrote.
            for _ in range(4):
                run("zublk", "vol", "set", "bench:txg=next", pool.name)
            reimport(pool)
            before = commit_waits(pool)
            measure.once_through(target, job)
            row([f"{stride // MIB} MiB", commit_waits(pool) - before])


def small_cache() -> None:
    table("20,000 random 16 KiB writes to 2,400 MiB", "--cache", "disk B/client B")
    with new_pool(8 * GIB) as pool:
        target = pool.volume("v", 2400 * MIB)
        fill(target)
        for cache in ("96M", "1M"):
            reimport(pool, "--cache", cache)
            before = pool.server_figure("io", "write_bytes")
            moved = measure.once_through(
                target, measure.WRITE_16K.with_options("--number_ios=10000")
            ).bytes_moved
            row([cache, f"{(pool.server_figure('io', 'write_bytes') - before) / moved:.2f}"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        os.environ["ZUBLK_RUN_DIR"] = folder
        serial_share()
        scattered_metadata()
        small_cache()
