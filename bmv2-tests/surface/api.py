"""The gRPC package `quench.v1`, read from its descriptors.

The facts include the agents' messages, because an agent stores its settings in that format, and
because a controller is upgraded before its agents.
"""

import functools
import sys
import tempfile

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet

from harness import run
from harness.api import PROTO

from . import table

INTRODUCTION = """# The package `quench.v1`

[The gRPC API](../guides/grpc.md#methods) has the roles and the errors, and
`quench export proto` writes the files.
"""
# The numbers of the descriptors' own fields, by which comments are located.
MESSAGES, SERVICES, MEMBERS, NESTED = 4, 6, 2, 3


@functools.cache
def files():
    with tempfile.NamedTemporaryFile() as out:
        flags = [f"-I{PROTO}", "--include_source_info", f"--descriptor_set_out={out.name}"]
        run(sys.executable, "-m", "grpc_tools.protoc", *flags, *sorted(PROTO.rglob("*.proto")))
        return sorted(FileDescriptorSet.FromString(out.read()).file, key=lambda file: file.name)


def short_name(name):
    return name.removeprefix(".quench.v1.")


def messages(listed, place=(MESSAGES,), prefix=""):
    for at, message in enumerate(listed):
        if not message.options.map_entry:
            yield prefix + message.name, (*place, at), message
            yield from messages(message.nested_type, (*place, at, NESTED), f"{message.name}.")


def field_type(field, message):
    for entry in message.nested_type:
        if entry.options.map_entry and field.type_name.endswith(f".{entry.name}"):
            return f"map<{', '.join(field_type(part, entry) for part in entry.field)}>"
    name = short_name(field.type_name) or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
    is_list = field.label == field.LABEL_REPEATED
    return f"{'repeated ' * is_list}{'optional ' * field.proto3_optional}{name}"


def signature(method):
    streams = ("stream " * method.client_streaming, "stream " * method.server_streaming)
    return streams[0] + short_name(method.input_type), streams[1] + short_name(method.output_type)


def facts():
    for file in files():
        for service in file.service:
            for method in service.method:
                route = f"/{file.package}.{service.name}/{method.name}"
                yield f"{route} takes {' and gives '.join(signature(method))}"
        for name, _, message in messages(file.message_type):
            yield from (
                f"{name}.{it.name} = {it.number} {field_type(it, message)}" for it in message.field
            )
            for enum in message.enum_type:
                yield from (f"{name}.{enum.name}.{it.name} = {it.number}" for it in enum.value)


def page():
    services, types = [], []
    for file in files():
        places = file.source_code_info.location
        comments = {tuple(it.path): " ".join(it.leading_comments.split()) for it in places}
        for at, service in enumerate(file.service):
            rows = [
                (
                    *(f"`{word}`" for word in (it.name, *signature(it))),
                    comments[SERVICES, at, MEMBERS, n],
                )
                for n, it in enumerate(service.method)
            ]
            services += [f"## Service `{service.name}`\n", f"{comments[SERVICES, at]}\n"]
            services.append(table(["Method", "Takes", "Gives", "Meaning"], rows))
        for name, place, message in messages(file.message_type):
            rows = [
                (
                    f"`{it.name}`",
                    it.number,
                    f"`{field_type(it, message)}`",
                    comments[*place, MEMBERS, n],
                )
                for n, it in enumerate(message.field)
            ]
            types += [f"### `{name}`\n"] + [f"{comments[place]}\n"] * bool(comments[place])
            types.append(
                table(["Field", "Number", "Type", "Meaning"], rows) if rows else "Empty.\n"
            )
            for enum in message.enum_type:
                values = ", ".join(f"`{it.name}` ({it.number})" for it in enum.value)
                types.append(f"`{enum.name}` is one of {values}.\n")
    return "\n".join([INTRODUCTION, *services, "## Messages\n", *types])
