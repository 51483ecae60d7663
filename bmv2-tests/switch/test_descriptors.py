"""Holds our P4Runtime `.proto` files to the official descriptors."""

import sys

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool
from p4.v1 import p4runtime_pb2

from harness import ROOT, run

FOLDER = ROOT / "proto/p4runtime/proto"
FILES = sorted(str(path.relative_to(FOLDER)) for path in FOLDER.rglob("*.proto"))
# No package has gNMI's official descriptors, so test_clients.py checks ours with a real client.
FILES.remove("gnmi/gnmi.proto")
OFFICIAL = p4runtime_pb2.DESCRIPTOR.pool


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    output = tmp_path_factory.mktemp("proto") / "descriptors.bin"
    flags = [f"-I{FOLDER}", "--include_imports", f"--descriptor_set_out={output}"]
    run(sys.executable, "-m", "grpc_tools.protoc", *flags, *FILES)
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString(output.read_bytes()).file:
        pool.Add(file)
    return pool


def shape(field):
    named, group = field.message_type or field.enum_type, field.containing_oneof
    kind = (field.type, named and named.full_name)
    return field.number, kind, field.is_repeated, group and group.name


def methods(file):
    services = descriptor_pb2.FileDescriptorProto.FromString(file.serialized_pb).service
    return {
        (
            file.package,
            s.name,
            m.name,
            m.input_type,
            m.output_type,
            m.client_streaming,
            m.server_streaming,
        )
        for s in services
        for m in s.method
    }


def compare(message):
    official = OFFICIAL.FindMessageTypeByName(message.full_name)
    for field in message.fields:
        assert shape(field) == shape(official.fields_by_name[field.name]), field.full_name
    for enum in message.enum_types:
        values = official.enum_types_by_name[enum.name].values_by_name
        for value in enum.values:
            assert value.number == values[value.name].number, value.name
    for nested in message.nested_types:
        compare(nested)


@pytest.mark.parametrize("name", FILES)
def test_every_name_number_and_type_is_the_official_one(ours, name):
    file = ours.FindFileByName(name)
    assert file.message_types_by_name
    for message in file.message_types_by_name.values():
        compare(message)
    assert methods(file) <= methods(OFFICIAL.FindFileByName(name))
