"""Listeners, roles and certificates. The certificates are made as the manual says."""

import json
import shutil
import urllib.error

import pytest

from harness import ROOT, quench, wait_for
from harness.api import Agent, rpc_error
from harness.certificates import Authority
from harness.etcd import Etcd
from harness.fleet import Fleet, ecn_policy

FABRIC = ["--fabric", ROOT / "examples/fabric.yaml"]


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "certificates")


@pytest.fixture
def guarded(fleet, authority):
    fleet.add_switch()
    fleet.add_switch()
    controller = fleet.controller(*authority.flags("controller"))
    controller.client_flags = authority.flags("operator")
    return controller


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        (["controller", *FABRIC, "--listen", "0.0.0.0:0"], "--insecure"),
        (["controller", *FABRIC, "--metrics", "0.0.0.0:0"], "--insecure-metrics"),
        (
            [
                "agent",
                "--controller=127.0.0.1:1",
                "--name=h1",
                "--interface=lo",
                "--metrics=0.0.0.0:0",
            ],
            "--insecure-metrics",
        ),
        (["switch", "--no-p4", "--", "--grpc-server-addr", "0.0.0.0:0"], "--insecure"),
    ],
)
def test_a_listener_beyond_loopback_needs_tls_or_a_flag(command, flag):
    said = quench(*command, status=2).stderr
    assert "0.0.0.0:0 would be open to anyone" in said
    assert f"accept that with {flag}" in said


def test_tls_or_the_flag_lets_it_listen_widely(fleet, authority):
    fleet.add_switch()
    for flags in (["--insecure"], authority.flags("controller")):
        controller = fleet.controller("--listen", "0.0.0.0:0", *flags)
        assert controller.process.await_output(r"^controller 0\.0\.0\.0:\d+")


def test_roles_limit_operators_and_the_certificate_names_the_author(guarded, authority):
    guarded.apply(ecn_policy(5), "--author", "someone else")
    assert guarded.history()[0]["user"] == guarded.history()[0]["author"] == "operator"
    guarded.client_flags = authority.flags("prometheus")
    assert guarded.cli("policy", "get").stdout == ecn_policy(5)
    assert "needs a certificate with OU=write" in guarded.apply(ecn_policy(6), status=1).stderr
    for change in (["policy", "rollback"], ["fabric", "reload"]):
        assert "OU=write" in guarded.cli(*change, status=1).stderr
    guarded.client_flags = authority.flags("h1")
    for question in (["status"], ["policy", "get"], ["policy", "history"]):
        assert "OU=read or OU=write" in guarded.cli(*question, status=1).stderr

    for page, content in (("metrics", "quench_policy_revision 2"), ("targets", "[]")):
        assert content in authority.get("prometheus", f"https://{guarded.metrics_address}/{page}")
        with pytest.raises(urllib.error.HTTPError, match="403"):
            authority.get("h1", f"https://{guarded.metrics_address}/{page}")


def test_untrusted_clients_are_refused_and_told_why(guarded, authority, tmp_path):
    other = Authority(tmp_path / "other")
    guarded.client_flags = []
    assert "if it has TLS, give --tls-ca" in guarded.cli("status", status=1).stderr
    guarded.client_flags = other.flags("operator")
    assert "invalid peer certificate" in guarded.cli("status", status=1).stderr
    guarded.client_flags[1] = authority.ca
    assert "check that it trusts your certificate" in guarded.cli("status", status=1).stderr
    guarded.client_flags[3] = authority.files("operator")[1]
    assert "check that they belong together" in guarded.cli("status", status=2).stderr


def test_an_agent_speaks_for_its_own_host_alone(fleet, guarded, authority):
    for certificate, name in (("h1", "h2"), ("operator", "operator"), ("operator", "h2")):
        with Agent(guarded.address, name, authority.credentials(certificate)) as agent:
            assert rpc_error(agent.confirm).startswith("PERMISSION_DENIED")
    with Agent(guarded.address, "h1", authority.credentials("h1")) as agent:
        agent.report(name="h2", revision=next(agent.settings).revision)
        wait_for(lambda: guarded.devices()["h1"]["revision"], "the report")
    assert guarded.devices()["h2"]["revision"] == 0
    with fleet.agent("h1", "--controller", guarded.address, *authority.flags("h1")) as agent:
        assert agent.process.await_output("the controller has no policy")


def test_a_hosts_certificate_serves_its_further_links(fleet, guarded, authority):
    fabric = json.loads(fleet.fabric.read_text())
    fabric["hosts"].append({"name": "h1-eth1", "link_of": "h1", "mac": "02:00:00:00:01:01"})
    fleet.fabric.write_text(json.dumps(fabric))
    guarded.cli("fabric", "reload")
    with Agent(guarded.address, "h1-eth1", authority.credentials("h1")) as agent:
        assert next(agent.settings).revision == 2
    with Agent(guarded.address, "h1-eth1", authority.credentials("operator")) as agent:
        assert rpc_error(agent.confirm).startswith("PERMISSION_DENIED")


def test_new_certificates_need_no_restart_and_half_of_them_do_no_harm(guarded, authority, tmp_path):
    renewed = Authority(tmp_path / "renewed")
    old = shutil.copytree(authority.folder, tmp_path / "old")
    guarded.client_flags = [
        str(word).replace(str(authority.folder), str(old)) for word in guarded.client_flags
    ]
    shutil.copy(renewed.files("controller")[1], authority.folder)
    guarded.cli("status")
    guarded.process.await_output("the old certificates stay in use")
    for path in renewed.files("controller"):
        shutil.copy(path, authority.folder)
    guarded.cli("status", status=1)
    guarded.client_flags = renewed.flags("operator")
    guarded.cli("status")


def test_mutual_tls_to_a_switch(target, tmp_path, authority):
    names = [f"--grpc-server-{name}" for name in ("cacert", "cert", "key")]
    flags = [
        "--grpc-server-ssl",
        "--grpc-server-with-client-auth",
        *authority.flags("controller", names),
    ]
    ca = {"ca": "certificates/ca.pem"}
    own = ca | {"cert": "certificates/operator.pem", "key": "certificates/operator.key"}
    with Fleet(tmp_path, target) as fleet:
        for tls in (own, own | {"name": "controller.example.com"}, own | {"name": "s3"}, ca):
            fleet.add_switch(*flags, tls=tls)
        controller = fleet.controller()
        controller.await_switches(1, 1, 0, 0)
        assert controller.process.await_output('s3: .*not valid for name "s3"')
        assert controller.process.await_output("WARN s4: (?!cannot connect.*refused)")


def test_mutual_tls_to_etcd(fleet, authority):
    fleet.add_switch()
    flags = authority.flags("controller", ["--trusted-ca-file", "--cert-file", "--key-file"])
    etcd = Etcd(fleet, 1, "--client-cert-auth", *flags, scheme="https")
    flags = authority.flags("operator", ["--etcd-cacert", "--etcd-cert", "--etcd-key"])
    assert (
        "Revision 2"
        in fleet.controller("--etcd", etcd.addresses[0], *flags).apply(ecn_policy(5)).stdout
    )
