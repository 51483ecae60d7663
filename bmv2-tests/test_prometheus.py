"""The files of deploy/, under promtool and a real Prometheus."""

import json
import re
import urllib.parse

import yaml

from harness import ROOT, fetch, run, wait_for
from harness.fleet import accepts, new_address
from harness.lab import Lab, scenario

FOLDER = ROOT / "deploy/prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/quench.json").read_text())
RULES = [
    r for g in yaml.safe_load((FOLDER / "rules.yml").read_text())["groups"] for r in g["rules"]
]
BOTH = "ecn: {k: 20 pkt}, qcn: {qeq: 22 pkt}"


def test_promtool_accepts_the_config_and_each_alert_has_a_test():
    run("promtool", "check", "config", FOLDER / "prometheus.yml")
    run("promtool", "test", "rules", FOLDER / "rules.test.yml")
    tested = set(re.findall(r"alertname: (\w+)", (FOLDER / "rules.test.yml").read_text()))
    assert tested == {rule["alert"] for rule in RULES}


def test_prometheus_scrapes_a_lab_and_answers_every_query(target, fleet):
    with Lab(scenario(fleet.folder, BOTH, "udp"), target, "--traffic") as lab:
        pages = urllib.parse.urlsplit(lab.card["metrics"]).netloc
        config = (FOLDER / "prometheus.yml").read_text().replace("127.0.0.1:9561", pages)
        config = config.replace("15s", "1s").replace("rules.yml", str(FOLDER / "rules.yml"))
        (path := fleet.folder / "prometheus.yml").write_text(config)
        flags = [f"--config.file={path}", f"--storage.tsdb.path={fleet.folder / 'tsdb'}"]
        server = fleet.run(
            "prometheus", "prometheus", *flags, f"--web.listen-address={(web := new_address())}"
        )
        server.process.printed("Server is ready")
        wait_for(lambda: accepts(web), "Prometheus")

        def ask(route, **query):
            return json.loads(
                fetch(f"http://{web}/api/v1/{route}?{urllib.parse.urlencode(query)}")
            )["data"]

        def values(query):
            query = re.sub(r"\$(switch|port)", ".*", query.replace("$__rate_interval", "5s"))
            return [float(series["value"][1]) for series in ask("query", query=query)["result"]]

        wait_for(lambda: values('up{job="quench-agents", host=~"h[1-5]"}') == [1] * 5, "the agents")
        for panel in DASHBOARD["panels"]:
            for query in panel["targets"]:
                wait_for(lambda query=query: values(query["expr"]), query["expr"])
        for variable in DASHBOARD["templating"]["list"][1:]:
            selector, label = re.fullmatch(
                r"label_values\((.*), (\w+)\)", variable["query"]
            ).groups()
            assert values(f"count by ({label}) ({selector})")
        (utilization,) = [
            p["targets"][0] for p in DASHBOARD["panels"] if p["title"] == "Utilization"
        ]
        wait_for(lambda: 0.7 < max(values(utilization["expr"])) < 1.3, "a full link")

        # A rule that names no real metric would be silent too.
        for rule in RULES:
            for name in re.findall(r"quench_\w+", rule["expr"]):
                assert values(name), name
            assert values(rule["expr"]) == [] or rule["alert"] in (
                "QuenchDrops",
                "QuenchQueueAboveTarget",
            )

        def loaded():
            return [rule["health"] for group in ask("rules")["groups"] for rule in group["rules"]]

        wait_for(lambda: loaded() == ["ok"] * len(RULES), "the rules")

        agent = json.loads(fetch(f"http://{pages}/targets"))[0]["targets"][0]
        for page in (fetch(lab.card["metrics"]), fetch(f"http://{agent}/metrics")):
            run("promtool", "check", "metrics", input=page)
