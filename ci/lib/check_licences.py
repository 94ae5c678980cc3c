"""Reads `cargo metadata` from standard input, and fails if a crate's licence is not allowed."""

import json
import re
import sys

ALLOWED = {"Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "ISC", "MIT", "Unicode-3.0", "Zlib"}
# Its copyleft covers only its own files. The package's copyright file says where they are.
EXCEPTIONS = {("bitmaps", "MPL-2.0+")}


def is_allowed(expression: str) -> bool:
    """Evaluates an SPDX expression, in which AND binds more tightly than OR."""
    while group := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(group[0], "MIT" if is_allowed(group[1]) else "refused")
    choices = re.split(r" OR |/", expression)
    return any(all(name.strip() in ALLOWED for name in choice.split(" AND ")) for choice in choices)


def main() -> int:
    crates = [(crate["name"], crate["license"] or "none") for crate in json.load(sys.stdin)["packages"]]
    refused = [crate for crate in crates if crate not in EXCEPTIONS and not is_allowed(crate[1])]
    for name, licence in refused:
        print(f"{name} has a licence that is not allowed: {licence}", file=sys.stderr)
    return 1 if refused or not crates else 0


if __name__ == "__main__":
    sys.exit(main())
