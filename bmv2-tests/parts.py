"""Divides the tests that are marked `full` into the parts of `make test-full`.

`pytest --part=NAME` runs one part, and running this file prints the parts' names for the Makefile.
Keep each part well under 30 minutes on two cores, and add a part when one grows beyond that.
"""

import re

# Each part has a pattern for its tests' ids. A test belongs to the first part that matches, and the
# last part matches every test, so each test is in exactly one.
PARTS = {
    "grid-embedded": r"/test_grid\.py::.*\[embedded",
    "grid-bmv2": r"/test_grid\.py::",
    "mixed-traffic": r"/test_(mixed|limiter_loops)\.py::",
    "closed-loop": r"/closed_loop/",
    "lab": r"/(lab|simulator)/",
    "sonic": r"/sonic/|\[sonic\]",
    "mininet": r"/mininet_package/",
    "kernel-6.1": r"/test_debian_kernel\.py::.*\[6\.1\]",
    "kernel-6.12": r"/test_debian_kernel\.py::",
    "package": r"/test_package\.py::",
    "other": r"",
}


def part_of(test_id: str) -> str:
    return next(name for name, pattern in PARTS.items() if re.search(pattern, test_id))


if __name__ == "__main__":
    print(*PARTS)
