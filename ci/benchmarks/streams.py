"""Send and receive beside OpenZFS's. It runs only inside the guest."""

import os
import subprocess
import time
from statistics import median

import measure
from engines import OPENZFS, ZUBLK, Engine
from measure import Target, both, fill, row, run, table

VOLUME_MIB = 512
STREAM = "/dev/shm/stream"


def seconds(engine: Engine, pipeline: str) -> float:
    """`vol` in the pipeline is the engine's command. The time includes a closing sync."""
    script = f'set -o pipefail; vol() {{ {" ".join(engine.vol)} "$@"; }}; {pipeline}'
    start = time.monotonic()
    subprocess.run(["bash", "-c", script], check=True)
    run(*engine.pool, "sync", engine.pool_name)
    return time.monotonic() - start


def send(engine: Engine, flags: str) -> float:
    engine.forget()
    return seconds(engine, f"vol send {flags} {engine.pool_name}/v@later | cat >/dev/null")


def receive(engine: Engine, flags: str) -> float:
    """Both take the stream that OpenZFS made."""
    name, sent = f"{engine.pool_name}/copy", f"{OPENZFS.pool_name}/v"
    if "-i" in flags:
        seconds(engine, f"zfs send {sent}@first | vol receive -o volmode=none {name}")
    seconds(OPENZFS, f"vol send {flags} {sent}@later >{STREAM}")
    taken = seconds(engine, f"cat {STREAM} | vol receive -o volmode=none {name}")
    os.remove(STREAM)
    run(*engine.vol, "destroy", "-r", name)
    run(*engine.pool, "wait", "-t", "free", engine.pool_name)
    return taken


def prepare(engine: Engine, target: Target, *options: str) -> None:
    """Two snapshots, between which an eighth of the blocks change at random."""
    name = f"{engine.pool_name}/v"
    fill(target, "--refill_buffers", *options)
    run(*engine.vol, "snapshot", f"{name}@first")
    changes = ("--numjobs=1", f"--io_size={VOLUME_MIB // 8}m", "--refill_buffers", *options)
    measure.once_through(target, measure.WRITE_16K.with_options(*changes))
    run(*engine.vol, "snapshot", f"{name}@later")


def compare(title: str, targets: tuple[Target, Target], compressible: bool) -> None:
    options = ["--buffer_compress_percentage=55"] if compressible else []
    for engine, target in zip((ZUBLK, OPENZFS), targets, strict=True):
        prepare(engine, target, *options)
    table(f"{title} (zublk / OpenZFS)", "job", "ratio", "range", "volume's MiB/s")
    for flags in ["", "-c"] if compressible else ["", "-i @first"]:
        mib = VOLUME_MIB / (8 if "-i" in flags else 1)
        for job in (send, receive):
            turns = [(job(ZUBLK, flags), job(OPENZFS, flags)) for _ in range(measure.ROUNDS)]
            ratios = [theirs / ours for ours, theirs in turns]
            rates = both((mib / ours for ours, _ in turns), (mib / theirs for _, theirs in turns))
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            row([f"{job.__name__} {flags}", f"{median(ratios):.2f}", spread, rates])


def beside(targets: tuple[Target, Target]) -> None:
    table("99th percentile of depth-1 reads", "engine", "idle, µs", "replicating, µs", "ratio")
    for engine, target in zip((ZUBLK, OPENZFS), targets, strict=True):
        vol, pool = " ".join(engine.vol), engine.pool_name
        once = f"{vol} send {pool}/v@later | {vol} receive -o volmode=none {pool}/copy"
        loop = f"until [ -e {STREAM} ]; do {once}; {vol} destroy -r {pool}/copy; done"
        idle = measure.p99_of_reads(target)
        with subprocess.Popen(["bash", "-ec", loop]) as copying:
            busy = measure.p99_of_reads(target)
            open(STREAM, "w").close()
        if copying.returncode:
            raise RuntimeError(f"{engine.name} could not replicate")
        os.remove(STREAM)
        row([engine.name, f"{idle:.0f}", f"{busy:.0f}", f"{busy / idle:.2f}"])
