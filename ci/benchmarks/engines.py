"""zublk and OpenZFS behind one interface, for the sections that run in the guest."""

import time
from dataclasses import dataclass

from measure import Target, fill, run


@dataclass(frozen=True)
class Engine:
    name: str
    pool_name: str
    pool: tuple[str, ...]
    vol: tuple[str, ...]
    links: str

    def volume(self, layout: list[str], disks: list[str], mib: int, cache: str = "metadata") -> Target:
        """A new pool with one volume, written in full."""
        self.create(layout, disks)
        target = self.add_volume("v", mib, "16K", cache)
        fill(target)
        return target

    def create(self, layout: list[str], disks: list[str]) -> None:
        run(*self.pool, "create", "-f", "-o", "ashift=12", self.pool_name, *layout, *disks)

    def add_volume(
        self, name: str, mib: int, block: str, cache: str = "metadata", options: tuple[str, ...] = ()
    ) -> Target:
        name = f"{self.pool_name}/{name}"
        options = ("-o", f"primarycache={cache}", *options)
        run(*self.vol, "create", "-s", "-V", f"{mib}M", "-b", block, *options, name)
        run("udevadm", "wait", "--timeout=60", f"{self.links}/{name}")
        return Target(self.name, f"{self.links}/{name}", (*self.pool, "sync", self.pool_name))

    def export(self) -> None:
        run("udevadm", "settle")
        run(*self.pool, "export", self.pool_name)

    def forget(self) -> None:
        """Empties the caches."""
        self.export()
        run(*self.pool, "import", "-d", "/dev", self.pool_name)
        run("udevadm", "wait", "--timeout=60", f"{self.links}/{self.pool_name}/v")

    def seconds_for(self, verb: str, *arguments: str) -> float:
        start = time.monotonic()
        run(*self.pool, verb, "-w", self.pool_name, *arguments)
        return time.monotonic() - start


ZUBLK = Engine("zublk", "ours", ("zublk", "pool"), ("zublk", "vol"), "/dev/zublk")
OPENZFS = Engine("OpenZFS", "theirs", ("zpool",), ("zfs",), "/dev/zvol")
