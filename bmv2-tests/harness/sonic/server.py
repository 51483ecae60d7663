"""A gNMI server that answers as sonic-gnmi does. Its messages are pygnmi's, and not Quench's.

It follows `Get`, `Set` and `authenticate` in gnmi_server/server.go, and the two clients that those
choose from: sonic_data_client/mixed_db_client.go for the origin `sonic-db`, and db_client.go with
virtual_db.go for a database as the target.
"""

import copy
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from pygnmi.spec.v080 import gnmi_pb2 as pb
from pygnmi.spec.v080 import gnmi_pb2_grpc

from . import apply_patch, updater, yang
from .buffer_manager import assign_profiles
from .chip import Chip

CODES = grpc.StatusCode
DATABASES = ("APPL_DB", "CONFIG_DB", "COUNTERS_DB")
OPTIONS = [
    ("grpc.max_send_message_length", 4 << 20),
    ("grpc.max_receive_message_length", 4 << 20),
    ("grpc.so_reuseport", 0),
]


class Refusal(Exception):
    def __init__(self, code, text):
        super().__init__(text)
        self.code = code


def names_of(prefix, path):
    return [element.name for element in (*prefix.elem, *path.elem)]


def find(tree, names):
    for name in names:
        tree = tree.get(name) if isinstance(tree, dict) else None
    return tree


def origin_of(prefix, paths):
    origins = {prefix.origin or path.origin for path in paths}
    if len(origins) > 1:
        raise Refusal(CODES.UNIMPLEMENTED, "Origin conflict in path")
    return "".join(origins)


def database_of(prefix, paths):
    """Returns the database that the native paths begin with, before the instance."""
    starts = {tuple(names_of(prefix, path)[:2]) for path in paths}
    if len(starts) != 1 or len(start := starts.pop()) != 2 or start[0] not in DATABASES:
        raise Refusal(CODES.NOT_FOUND, "Invalid target, or a conflict of targets in path")
    return start[0]


class Sonic(gnmi_pb2_grpc.gNMIServicer):
    """`tls` is the CA, the certificate and the key. `passwords` and `roles` turn on two kinds of
    authentication: the first by user, and the second by the name in a client's certificate."""

    def __init__(
        self,
        config,
        address,
        *,
        chip=None,
        saves_to=None,
        tls=None,
        passwords=None,
        roles=None,
        idle_ms=5000,
    ):
        self.config, self.saved, self.saves_to = config, copy.deepcopy(config), saves_to
        self.address, self.passwords, self.roles = address, passwords, roles
        self.chip, self.lock = chip or Chip(), threading.Lock()
        self.patches, self.flapped, self.sets, self.gets = [], [], 0, 0
        # Tests set these to make a Set fail at each of its steps, or wait.
        self.is_read_only, self.refusal, self.save_error, self.gate = (
            False,
            None,
            None,
            threading.Event(),
        )
        self.gate.set()
        self.chip.configure(config)
        options = [*OPTIONS, ("grpc.max_connection_idle_ms", idle_ms)]
        self.server = grpc.server(ThreadPoolExecutor(4), options=options)
        gnmi_pb2_grpc.add_gNMIServicer_to_server(self, self.server)
        if tls:
            ca, certificate, key = (path.read_bytes() for path in tls)
            credentials = grpc.ssl_server_credentials(
                [(key, certificate)], ca if roles else None, bool(roles)
            )
            self.server.add_secure_port(address, credentials)
        else:
            self.server.add_insecure_port(address)
        self.server.start()

    def stop(self):
        self.gate.set()
        self.server.stop(None).wait()

    def edit(self, *patch):
        """Changes the running configuration, as an operator does with `config`."""
        with self.lock:
            self.config = assign_profiles(apply_patch(self.config, patch))
            self.chip.configure(self.config)

    def authenticate(self, context, database, writes):
        given = dict(context.invocation_metadata())
        if not (self.passwords or self.roles):
            return
        if (
            "password" in given
            and (self.passwords or {}).get(given.get("username")) == given["password"]
        ):
            return
        name = b"".join(context.auth_context().get("x509_common_name", [])).decode()
        if name not in (self.roles or {}):
            raise Refusal(CODES.UNAUTHENTICATED, "Unauthenticated")
        target = f"gnmi_{database.lower()}"
        if f"{target}_noaccess" in self.roles[name]:
            raise Refusal(CODES.UNKNOWN, f"{name} does not have access, target {target}")
        if writes and f"{target}_readwrite" not in self.roles[name]:
            raise Refusal(CODES.UNKNOWN, f"{name} does not have write access, target {target}")

    def Capabilities(self, request, context):
        return pb.CapabilityResponse(
            supported_encodings=[pb.JSON, pb.JSON_IETF, pb.PROTO], gNMI_version="0.7.0"
        )

    def Get(self, request, context):
        self.gets += 1
        try:
            answers = self.get(request, context)
        except Refusal as refusal:
            context.abort(refusal.code, str(refusal))
        updates = (
            pb.Update(path=path, val={"json_ietf_val": json.dumps(it).encode()})
            for path, it in answers
        )
        return pb.GetResponse(
            notification=[{"prefix": request.prefix, "update": [it]} for it in updates]
        )

    def get(self, request, context):
        prefix, paths = request.prefix, request.path
        if request.type != pb.GetRequest.ALL or request.encoding not in (
            pb.JSON,
            pb.JSON_IETF,
            pb.PROTO,
        ):
            raise Refusal(CODES.UNIMPLEMENTED, "unsupported request type or encoding")
        if prefix.target in DATABASES:
            self.authenticate(context, prefix.target, writes=False)
            databases = self.chip.databases(self.config) | {"CONFIG_DB": self.config}
            aliases = {
                it["alias"]: port for port, it in self.config["PORT"].items() if "alias" in it
            }
            # The real server goes through a Go map, whose order is random.
            return [
                (path, read_target(databases[prefix.target], names_of(prefix, path), aliases))
                for path in reversed(paths)
            ]
        if origin_of(prefix, paths) != "sonic-db" or database_of(prefix, paths) != "CONFIG_DB":
            raise Refusal(CODES.NOT_FOUND, "the stand-in has only CONFIG_DB under an origin")
        self.authenticate(context, "CONFIG_DB", writes=False)
        if request.encoding != pb.JSON_IETF:
            raise Refusal(CODES.NOT_FOUND, "Unknown encoding")
        config, answers = self.config, []
        for path in paths:
            if value := find(config, names := names_of(prefix, path)[2:]):
                answers.append((path, value))
            elif len(names) > 1:
                raise Refusal(CODES.NOT_FOUND, f"No valid entry found for path {names}")
            elif not any(table.startswith(names[0]) for table in config):
                raise Refusal(CODES.NOT_FOUND, f"Failed to find CONFIG_DB {names[0]} <nil> []")
        return answers

    def Set(self, request, context):
        self.sets += 1
        try:
            self.set(request, context)
        except Refusal as refusal:
            context.abort(refusal.code, str(refusal))
        results = [{"path": path, "op": "DELETE"} for path in request.delete]
        results += [{"path": it.path, "op": "REPLACE"} for it in request.replace]
        results += [{"path": it.path, "op": "UPDATE"} for it in request.update]
        return pb.SetResponse(prefix=request.prefix, response=results)

    def set(self, request, context):
        if self.is_read_only:
            raise Refusal(CODES.UNIMPLEMENTED, "GNMI is in read-only mode")
        paths = [*request.delete, *(it.path for it in (*request.replace, *request.update))]
        if origin_of(request.prefix, paths) != "sonic-db":
            raise Refusal(CODES.UNIMPLEMENTED, "Translib write is disabled")
        self.authenticate(context, database := database_of(request.prefix, paths), writes=True)
        if database != "CONFIG_DB":
            raise Refusal(CODES.UNKNOWN, f"Set RPC does not support {database}")
        self.gate.wait()
        with self.lock:
            if not (patch := list(self.as_patch(request))):
                return
            try:
                changed = apply_patch(self.config, patch)
            except ValueError as error:
                raise Refusal(CODES.UNKNOWN, str(error)) from None
            if table := updater.illegal_table(self.config, changed):
                raise Refusal(CODES.UNKNOWN, f"Modification of {table} table is illegal")
            if problem := self.refusal or yang.problems(changed):
                raise Refusal(CODES.UNKNOWN, f"Given patch will produce invalid config: {problem}")
            self.flapped += updater.flapped_ports(self.config, changed)
            self.chip.configure(changed := assign_profiles(changed))
            self.config = changed
            self.patches.append(patch)
            if self.save_error:
                raise Refusal(CODES.UNKNOWN, self.save_error)
            self.saved = changed
            if self.saves_to:
                self.saves_to.write_text(json.dumps(changed, indent=2))

    def as_patch(self, request):
        """Deletes come first, and one of a missing path is ignored. No name is escaped."""
        for path in request.delete:
            names = names_of(request.prefix, path)[2:]
            if find(self.config, [name.replace("~1", "/") for name in names]) is not None:
                yield {"op": "remove", "path": "/" + "/".join(names)}
        for op, updates in (("replace", request.replace), ("add", request.update)):
            for update in updates:
                names = names_of(request.prefix, update.path)[2:]
                if not update.val.json_ietf_val:
                    raise Refusal(CODES.UNKNOWN, "Value encoding is not IETF JSON")
                value = json.loads(update.val.json_ietf_val)
                if not isinstance(value, (dict, dict, str | list)[min(len(names), 3) - 1]):
                    raise Refusal(CODES.UNKNOWN, f"Invalid table, entry or field {value}")
                yield {"op": op, "path": "/" + "/".join(names), "value": value}


def read_target(database, names, aliases):
    """Reads a table or a key. In COUNTERS_DB, a port's alias or name stands for its counters."""
    counters, ports = database.get("COUNTERS", {}), database.get("COUNTERS_PORT_NAME_MAP", {})
    match names:
        case ["COUNTERS", given] if aliases.get(given, given) in ports:
            return counters.get(ports[aliases.get(given, given)], {})
        case ["COUNTERS", given, "Queues"] if aliases.get(given, given) in ports:
            found = {}
            for queue, oid in database.get("COUNTERS_QUEUE_NAME_MAP", {}).items():
                port, index = queue.split(":")
                if port == aliases.get(given, given):
                    found[f"{given}:{index}"] = counters.get(oid)
                    found[f"{given}:{index}:periodic"] = find(
                        database, ["PERIODIC_WATERMARKS", oid]
                    )
            return {name: fields for name, fields in found.items() if fields}
        case [table]:
            return database.get(table, {})
    if (value := find(database, names)) is None:
        raise Refusal(CODES.NOT_FOUND, f"No valid entry found with key {names}")
    return value
