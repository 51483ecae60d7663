"""Reads a P4Info that is in protobuf's text format."""

from google.protobuf import any_pb2, descriptor_pool, message_factory, text_format
from p4.config.v1 import p4info_pb2, p4types_pb2

# The official stubs are so old that protobuf no longer takes their maps for maps, and a digest's
# type is in one. Classes that are made from the same descriptors do not have that fault.
POOL = descriptor_pool.DescriptorPool()
for module in (any_pb2, p4types_pb2, p4info_pb2):
    POOL.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
P4Info = message_factory.GetMessageClass(POOL.FindMessageTypeByName("p4.config.v1.P4Info"))


def parse(text, **options):
    parsed = text_format.Parse(text, P4Info(), **options)
    return p4info_pb2.P4Info.FromString(parsed.SerializeToString())
