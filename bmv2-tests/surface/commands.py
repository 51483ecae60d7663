"""The commands and their flags, read from `-h`, which leaves out hidden ones."""

import functools
import os
import re
from collections import Counter
from dataclasses import dataclass

from harness import quench

from . import table

INTRODUCTION = """# Commands

The exit status is 0 when done, 1 after a failure while running, and 2 for bad input. With `--json`,
standard output is one JSON document.
[Installing](../guides/install.md#settings) says how variables and config files give flags their
values.
"""
# A default that the help describes in words is not a fact, as those words may improve.
LITERAL = re.compile(r'\S+|"?\d+ \w+"?')


@dataclass
class Command:
    words: str
    about: str
    usage: str
    flags: list
    epilog: str


def read(words):
    text = quench(*words.split()[1:], "-h", env={"PATH": os.environ["PATH"]}).stdout
    about, usage, *sections = text.strip().split("\n\n")
    entries, inner, epilog = [], [], []
    for section in sections:
        heading, _, body = section.partition("\n")
        if epilog or heading.startswith("Example") or not heading.endswith(":"):
            epilog.append(section)
            continue
        for entry in re.split(r"\n(?= {2,6}\S)", body):
            name, meaning = re.match(r"\s*(.*?)(?:\s\s+(.*))?$", entry, re.S).groups("")
            listed = inner if heading in ("Commands:", "Model:") else entries
            listed.append((name, " ".join(meaning.split())))
    flags = [entry for entry in entries if entry[0] != "-h, --help"]
    usage = re.sub(r"\n +", "\n", usage.removeprefix("Usage: "))
    yield Command(words, " ".join(about.split()), usage, flags, "\n\n".join(epilog))
    for name, _ in inner:
        if name != "help":
            yield from read(f"{words} {name}")


@functools.cache
def commands():
    return list(read("quench"))


def facts():
    for command in commands():
        # The usage line lists the required arguments.
        yield f"{command.usage.splitlines()[0].replace(' [OPTIONS]', '')}"
        for name, about in command.flags:
            takes = " VALUE" if " <" in name else ""
            for flag in re.findall(r"(?<![\w-])--?[\w-]+", name) or [name]:
                yield f"{command.words}: {flag}{takes}"
            for kind, value in re.findall(r"\[(default|env|possible values): (.*?)=?\]", about):
                for one in value.split(", ") if kind == "possible values" else [value]:
                    if LITERAL.fullmatch(one):
                        yield f"{command.words}: {flag} {kind} {one}"


def rows(flags):
    return [(f"`{name}`", about.replace("=]", "]")) for name, about in flags]


def page():
    uses = Counter(flag for command in commands() for flag in command.flags)
    is_shared = re.compile("--(controller|lab|config|tls-)").match
    shared = [flag for flag, count in uses.items() if count > 5 and is_shared(flag[0])]
    parts = [INTRODUCTION, "## Reaching a controller\n", table(["Flag", "Meaning"], rows(shared))]
    for command in commands():
        parts += [f"## `{command.words}`\n", f"{command.about}.\n", f"```\n{command.usage}\n```\n"]
        has_all = set(shared) <= set(command.flags)
        own = [flag for flag in command.flags if not (has_all and flag in shared)]
        parts += [table(["Flag", "Meaning"], rows(own))] if own else []
        if own != command.flags:
            parts.append(
                "It also takes [the flags that reach a controller](#reaching-a-controller).\n"
            )
        parts.append(f"```\n{command.epilog}\n```\n")
    return "\n".join(parts)
