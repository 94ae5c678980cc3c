"""cut_power.py LOG IMAGE MARK: writes to IMAGE what a disk held for certain at a mark.

LOG comes from Linux's dm-log-writes, which records a write only once a flush or FUA has covered it.
"""

import struct
import sys
from typing import BinaryIO

MAGIC = 0x6A736677736872
DISCARD = 4
MARK = 8


def replay(log: BinaryIO, image: BinaryIO, mark: bytes) -> None:
    magic, _version, entries, sector_size = struct.unpack("<QQQI", log.read(28))
    if magic != MAGIC:
        sys.exit("not a log of dm-log-writes")
    log.seek(sector_size)
    for _ in range(entries):
        header = log.read(sector_size)
        sector, sectors, flags, name_length = struct.unpack_from("<QQQQ", header)
        length = sectors * sector_size
        if flags & MARK and header[32 : 32 + name_length] == mark:
            return
        image.seek(sector * sector_size)
        image.write(bytes(length) if flags & DISCARD else log.read(length))
    sys.exit(f"the log has no mark {mark!r}")


if __name__ == "__main__":
    with open(sys.argv[1], "rb") as log_file, open(sys.argv[2], "r+b") as image_file:
        replay(log_file, image_file, sys.argv[3].encode())
