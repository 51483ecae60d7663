#!/usr/bin/python3
"""The command `quench-mininet`, with no need to install it."""

from quench_mininet.prompt import main

if __name__ == "__main__":
    main()
