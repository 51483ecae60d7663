"""The files of deploy/, under promtool and a real Prometheus."""

import json
import re
import urllib.parse

import pytest
import yaml

from harness import ROOT, fetch, run, wait_for
from harness.fleet import is_listening, new_address
from harness.lab import Lab
from harness.mininet import Star, started
from harness.pace import choose_pace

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


def test_every_range_that_is_shipped_gives_an_answer_at_the_shipped_scrape_interval(tmp_path):
    config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    assert not any("scrape_interval" in job for job in config["scrape_configs"])
    interval = int(config["global"]["scrape_interval"].removesuffix("s"))
    manual = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
    panels = [query["expr"] for panel in DASHBOARD["panels"] for query in panel["targets"]]
    # This is Grafana's value while its data source has the default interval, of 15 s.
    panels = [query.replace("$__rate_interval", "60s") for query in panels]
    texts = [manual, *panels, *(rule["expr"] for rule in RULES)]
    ranges = {it for text in texts for it in re.findall(r"quench_\w+(?:{.*?})?(\[\w+\])", text)}
    (mean_queue,) = re.findall(r"^rate\(quench_queue_depth.*", manual, re.M)

    # Each scrape finds 1,000 more packets, which met 20 packets of 1500 B. One scrape is lost.
    def series(name, step):
        values = " ".join("_" if at == 8 else str(at * step) for at in range(12))
        return {"series": f"quench_queue_depth_bytes_{name}", "values": values}

    answers = {f"count(rate(quench_queue_depth_bytes_sum{it}))": 1 for it in ranges}
    answers[f"round({mean_queue}, 0.5)"] = 20
    checks = [
        {"expr": query, "eval_time": f"{time}s", "exp_samples": [{"labels": "{}", "value": value}]}
        for query, value in answers.items()
        for time in range(5 * interval, 11 * interval, 4)
    ]
    inputs = [series("count", 1000), series("sum", 1000 * 20 * 1500)]
    test = {"interval": f"{interval}s", "input_series": inputs, "promql_expr_test": checks}
    document = {"evaluation_interval": test["interval"], "tests": [test]}
    (path := tmp_path / "ranges.yml").write_text(json.dumps(document))
    run("promtool", "test", "rules", path)


def start_prometheus(fleet, config):
    """Runs Prometheus, and returns a function that asks its API."""
    flags = [f"--config.file={config}", f"--storage.tsdb.path={fleet.folder / 'tsdb'}"]
    web = new_address()
    server = fleet.run("prometheus", "prometheus", *flags, f"--web.listen-address={web}")
    server.process.await_output("Server is ready")
    wait_for(lambda: is_listening(web), "Prometheus")

    def ask(route, **query):
        page = fetch(f"http://{web}/api/v1/{route}?{urllib.parse.urlencode(query)}")
        return json.loads(page)["data"]

    return ask


@pytest.mark.full
def test_the_shipped_config_finds_the_agents_of_mininet_unchanged(target, fleet):
    with started(Star(), target) as net:
        ask = start_prometheus(fleet, FOLDER / "prometheus.yml")
        net.addLink(net.addHost("h4"), "s1")

        def hosts():
            return {
                it["metric"]["host"] for it in ask("query", query="quench_agent_revision")["result"]
            }

        wait_for(lambda: hosts() == {"h1", "h2", "h3", "h4"}, "the agents", timeout=90)
        new_port = 'quench_queue_depth_bytes_count{switch="s1", port="4"}'
        wait_for(lambda: ask("query", query=new_port)["result"], "the new port")
        listeners = [line.split()[3] for line in run("ss", "-Hltn").stdout.splitlines()]
        assert all(address.startswith("127.") for address in listeners), listeners
        assert [net[name].cmd("ss -Hltn") for name in ("h1", "h4")] == ["", ""]

        with started(Star(), target) as second:
            assert ":9561/" in net.metrics_url
            assert ":9561/" not in second.metrics_url


def test_prometheus_scrapes_a_lab_and_answers_every_query(target, fleet):
    with Lab(
        choose_pace(target, 50).scenario(fleet.folder, BOTH, "udp"), target, "--traffic"
    ) as lab:
        pages = urllib.parse.urlsplit(lab.info["metrics"]).netloc
        config = (FOLDER / "prometheus.yml").read_text().replace("127.0.0.1:9561", pages)
        config = config.replace("15s", "1s").replace("rules.yml", str(FOLDER / "rules.yml"))
        (path := fleet.folder / "prometheus.yml").write_text(config)
        ask = start_prometheus(fleet, path)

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

        # A rule that names no real metric would be silent too, so each name is looked up.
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
        for page in (fetch(lab.info["metrics"]), fetch(f"http://{agent}/metrics")):
            run("promtool", "check", "metrics", input=page)
