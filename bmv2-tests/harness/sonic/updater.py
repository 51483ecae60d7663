"""The rules of `generic_config_updater` in sonic-utilities, on a platform that it knows."""

PORT_CRITICAL = ("BUFFER_PG", "BUFFER_QUEUE", "PORT_QOS_MAP", "QUEUE")


def changed(old, new):
    return [name for name in old.keys() | new.keys() if old.get(name) != new.get(name)]


def illegal_table(old, new):
    """Returns the table whose change gcu_field_operation_validators.conf.json does not allow."""
    if "BUFFER_POOL" in changed(old, new):
        return "BUFFER_POOL"
    before, after = (it.get("BUFFER_PROFILE", {}) for it in (old, new))
    for name in before.keys() & after.keys():
        fields = set(changed(before[name], after[name]))
        if before[name].keys() != after[name].keys() or fields - {"xoff", "dynamic_th"}:
            return "BUFFER_PROFILE"
    return None


def flapped_ports(old, new):
    """Returns the ports that patch_sorter.py shuts down, and brings up again."""
    keys = (key for it in PORT_CRITICAL for key in changed(old.get(it, {}), new.get(it, {})))
    ports = {key.split("|")[0] for key in keys}
    return sorted(it for it in ports if old["PORT"].get(it, {}).get("admin_status") == "up")
