"""The metrics of the controller and the agent, read from scrapes of each."""

import re

from . import table

INTRODUCTION = """# Metric names

[The Prometheus guide](../guides/prometheus.md) says how they are counted, and when one is absent.
"""


def families(text):
    """Yields the name, the type, the labels and the help of each metric in some scrapes."""
    for name, about, kind in set(re.findall(r"# HELP (\w+) (.*)\n# TYPE \w+ (\w+)", text)):
        series = re.findall(rf"^{name}(?:_count)?{{(.*)}}", text, re.M)
        labels = sorted({label for one in series for label in re.findall(r'(\w+)="', one)})
        yield name, kind, labels, about


def facts(scrapes):
    for daemon, text in scrapes.items():
        for name, kind, labels, _ in families(text):
            yield f"{daemon} {name} {kind} {{{','.join(labels)}}}"
        for series in re.findall(r'^\w+{(?:outcome|cycle|action)="\w+"}', text, re.M):
            yield f"{daemon} {series}"


def page(scrapes):
    parts = [INTRODUCTION]
    for daemon, text in scrapes.items():
        rows = [
            (f"`{name}`", kind, ", ".join(f"`{label}`" for label in labels), about)
            for name, kind, labels, about in sorted(families(text))
        ]
        parts += [f"## {daemon.title()}\n", table(["Metric", "Type", "Labels", "Meaning"], rows)]
    return "\n".join(parts)
