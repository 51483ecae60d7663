"""What `doSpeedUpdateTask` in cfgmgr/buffermgr.cpp does to CONFIG_DB under the traditional model.

The real one also makes each profile from the platform's lookup table. Here the profiles that exist
stand for that table.
"""

import copy
import re


def assign_profiles(config):
    """Returns the configuration with SONiC's own profile on the priorities that have PFC."""
    if config.get("DEVICE_METADATA", {}).get("localhost", {}).get("buffer_model") == "dynamic":
        return config
    config = copy.deepcopy(config)
    for lengths in config.get("CABLE_LENGTH", {}).values():
        for port, cable in lengths.items():
            profile = f"pg_lossless_{config['PORT'].get(port, {}).get('speed')}_{cable}_profile"
            if cable == "0m" or profile not in config.get("BUFFER_PROFILE", {}):
                continue
            enabled = config["PORT_QOS_MAP"].get(port, {}).get("pfc_enable", "").split(",")
            bits = "".join("1" if str(priority) in enabled else "0" for priority in range(8))
            for run in re.finditer("1+", bits):
                ends = sorted({str(run.start()), str(run.end() - 1)})
                config["BUFFER_PG"][f"{port}|{'-'.join(ends)}"] = {"profile": profile}
    return config
