"""A command on a terminal of its own."""

import os
import re
import select
import subprocess
import termios

from . import wait_for


class Terminal:
    def __init__(self, *command, **variables):
        self.primary, self.secondary = os.openpty()
        termios.tcsetwinsize(self.secondary, (24, 100))
        environment = {key: value for key, value in os.environ.items() if key != "NO_COLOR"}
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.secondary)
        words = ["setsid", "--ctty", *map(str, command)]
        self.child = subprocess.Popen(
            words, env=environment | {"TERM": "xterm"} | variables, **streams
        )
        self.unread = ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.kill()
        self.child.wait()
        os.close(self.primary)
        os.close(self.secondary)

    def read_until(self, pattern):
        """Returns what the command has printed since the last call, up to a match of `pattern`."""

        def match():
            while select.select([self.primary], [], [], 0)[0]:
                self.unread += os.read(self.primary, 65536).decode(errors="replace")
            return re.search(pattern, self.unread)

        end = wait_for(match, pattern).end()
        shown, self.unread = self.unread[:end], self.unread[end:]
        return shown

    def type(self, keys):
        os.write(self.primary, keys.encode())

    def echoes(self):
        return bool(termios.tcgetattr(self.primary)[3] & termios.ECHO)
