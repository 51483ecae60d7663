"""Holds the stand-in for SONiC to pygnmi, a gNMI client that shares no code with Quench."""

import pytest
from pygnmi.client import gNMIclient, gNMIException

from harness.certificates import Authority
from harness.fleet import new_address
from harness.sonic import example, yang
from harness.sonic.server import Sonic

pytestmark = pytest.mark.quiet
CONFIG = "sonic-db:/CONFIG_DB/localhost"


@pytest.fixture
def served(tmp_path):
    authority = Authority(tmp_path / "ca")
    sonic = Sonic(
        example("spine2"),
        new_address(),
        tls=authority.files("controller"),
        passwords={"admin": "right"},
    )

    def client(password="right"):
        target = tuple(sonic.address.split(":"))
        return gNMIclient(
            target,
            "admin",
            password,
            path_cert=str(authority.ca),
            override="controller.example.com",
        )

    yield sonic, client
    sonic.stop()


def values(answer):
    return [update["val"] for it in answer.get("notification", []) for update in it["update"]]


def test_it_reads_tables_entries_and_counters(served):
    sonic, client = served
    sonic.chip.counts["Ethernet4:3", "SAI_QUEUE_STAT_PACKETS"] = 7
    with client() as gnmi:
        assert gnmi.capabilities()["gnmi_version"] == "0.7.0"
        paths = [f"{CONFIG}/SCHEDULER/CNP", f"{CONFIG}/BUFFER_QUEUE"]
        assert values(gnmi.get(path=paths, encoding="json_ietf")) == [
            {"type": "STRICT"},
            {"Ethernet0|0": {"profile": "lossy"}, "Ethernet4|0": {"profile": "lossy"}},
        ]
        [queues] = values(
            gnmi.get(target="COUNTERS_DB", path=["COUNTERS/Ethernet4/Queues"], encoding="json_ietf")
        )
        assert queues["Ethernet4:3"]["SAI_QUEUE_STAT_PACKETS"] == "7"
        with pytest.raises(gNMIException, match="No valid entry"):
            gnmi.get(path=[f"{CONFIG}/SCHEDULER/none"], encoding="json_ietf")
        with pytest.raises(gNMIException, match="Failed to find CONFIG_DB PFC_WD"):
            gnmi.get(path=[*paths, f"{CONFIG}/PFC_WD"], encoding="json_ietf")
        with pytest.raises(gNMIException, match="Unknown encoding"):
            gnmi.get(path=[f"{CONFIG}/SCHEDULER"], encoding="json")
    with client("wrong") as gnmi, pytest.raises(gNMIException, match="Unauthenticated"):
        gnmi.get(path=[f"{CONFIG}/PORT"], encoding="json_ietf")


def test_a_set_is_applied_and_saved_whole_or_not_at_all(served):
    sonic, client = served
    good = (f"{CONFIG}/SCHEDULER/NEW", {"type": "DWRR", "weight": "5"})
    refused = {
        "weight of SCHEDULER": {"update": [good, (f"{CONFIG}/SCHEDULER/BULK", {"weight": "101"})]},
        "names no SCHEDULER": {"update": [good], "delete": [f"{CONFIG}/SCHEDULER/CNP"]},
        "'PFC_WD' not found": {"update": [(f"{CONFIG}/PFC_WD/Ethernet0", {"action": "drop"})]},
        "empty tables": {"delete": [f"{CONFIG}/BUFFER_QUEUE/Ethernet{n}|0" for n in (0, 4)]},
        "Translib write is disabled": {"update": [("/SCHEDULER/NEW", good[1])]},
    }
    with client() as gnmi:
        for cause, request in refused.items():
            with pytest.raises(gNMIException, match=cause):
                gnmi.set(**request, encoding="json_ietf")
        assert sonic.config == example("spine2")
        gnmi.set(update=[good], delete=[f"{CONFIG}/SCHEDULER/none"], encoding="json_ietf")
    assert sonic.saved["SCHEDULER"] == example("spine2")["SCHEDULER"] | {"NEW": good[1]}


@pytest.mark.skipif(not yang.HAS_MODELS, reason="SONIC_BUILDIMAGE or yanglint is missing")
@pytest.mark.parametrize(
    ("table", "key", "field", "value"),
    [
        ("SCHEDULER", "BULK", "weight", "101"),
        ("WRED_PROFILE", "ROCE", "green_drop_probability", "0.5"),
        ("WRED_PROFILE", "ROCE", "green_min_threshold", "9000000"),
        ("QUEUE", "Ethernet0|3", "wred_profile", "none"),
        ("PORT_QOS_MAP", "Ethernet0", "pfc_enable", "3-4"),
        ("BUFFER_PROFILE", "lossy", "dynamic_th", "8"),
    ],
)
def test_its_own_rules_agree_with_the_real_models(table, key, field, value):
    config = example("spine2")
    assert (list(yang.broken_rules(config)), yang.yanglint(config)) == ([], "")
    config[table][key][field] = value
    assert list(yang.broken_rules(config))
    assert field in yang.yanglint(config) or table in yang.yanglint(config)
