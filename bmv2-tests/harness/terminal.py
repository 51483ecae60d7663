"""A command on a terminal of its own."""

import os
import re
import select
import subprocess
import termios

from . import wait_for


class Terminal:
    def __init__(self, *command, **variables):
        self.outside, self.inside = os.openpty()
        termios.tcsetwinsize(self.inside, (24, 100))
        environment = {key: value for key, value in os.environ.items() if key != "NO_COLOR"}
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.inside)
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
        os.close(self.outside)
        os.close(self.inside)

    def shows(self, pattern):
        """Gives what it has printed since the last call, up to a match."""

        def match():
            while select.select([self.outside], [], [], 0)[0]:
                self.unread += os.read(self.outside, 65536).decode(errors="replace")
            return re.search(pattern, self.unread)

        end = wait_for(match, pattern).end()
        shown, self.unread = self.unread[:end], self.unread[end:]
        return shown

    def type(self, keys):
        os.write(self.outside, keys.encode())

    def echoes(self):
        return bool(termios.tcgetattr(self.outside)[3] & termios.ECHO)
