// Turns the clone of a sampled frame into a notification for that frame's source.
// docs/concepts/notifications.md has the layout.
//
// The clone keeps the frame's own link headers, and the rest of it becomes the quote. So all that
// is new is a `quench_headers_t`, which the deparser emits just after the EtherType.

#ifndef QUENCH_NOTIFICATION_P4
#define QUENCH_NOTIFICATION_P4

#include "cnm.p4"
#include "types.p4"

// The checksum of an IPv4 header. `words` is the sum of its words before the addresses.
bit<16> quench_checksum_of(in bit<32> words, in bit<32> source, in bit<32> destination) {
    bit<32> sum = words + (source >> 16) + (source & 0xffff)
                + (destination >> 16) + (destination & 0xffff);
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(bit<16>)(sum + (sum >> 16));
}

// `source` is the station that the frame came from, and `priority` that of its VLAN tag.
// `link_bytes` is the size of the link headers that will be emitted, with the EtherType, and
// `packet_bytes` that of all that followed the sampled frame's EtherType.
control QuenchNotifier(inout quench_headers_t hdr, in quench_sample_t sample,
                       inout quench_mac_t destination, inout quench_mac_t source,
                       inout bit<16> ethertype, in bit<3> priority,
                       in bit<32> link_bytes, in bit<32> packet_bytes) {
    // Indexed by the congested queue, like the requests that it is compared with.
    @name(".quench_qcn_notifications") counter(QUENCH_QUEUES, CounterType.packets) notifications;

    apply {
        // The length starts as that of the quoted packet, and each header adds to it.
        bit<32> length = packet_bytes + 2;
        if (length > QUENCH_MAX_QUOTE) {
            length = QUENCH_MAX_QUOTE;
        }
        hdr.cnm.setValid();
        hdr.cnm.version = 0;
        hdr.cnm.reserved = 0;
        hdr.cnm.feedback = sample.feedback;
        hdr.cnm.cpid = sample.cpid;
        hdr.cnm.queue_offset = sample.queue_offset;
        hdr.cnm.queue_delta = sample.queue_delta;
        hdr.cnm.sampled_priority = priority;
        hdr.cnm.padding = 0;
        hdr.cnm.sampled_destination = destination;
        hdr.cnm.quoted_length = (bit<16>)length;
        hdr.cnm.sampled_ethertype = ethertype;

        destination = source;
        source = sample.cpid[63:16];

        length = length + QUENCH_CNM_BYTES;
        if (hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
            length = length + 8;
            hdr.udp.setValid();
            hdr.udp.ports = QUENCH_QCN_PORT ++ QUENCH_QCN_PORT;
            hdr.udp.length = (bit<16>)length;
            // The UDP checksum is 0 (RFC 6936), because P4 cannot sum the unparsed part of the quote.
            hdr.udp.checksum = 0;
        }
        if (hdr.ipv4.isValid()) {
            length = length + 20;
            hdr.ipv4.total_length = (bit<16>)length;
            bit<32> words = (bit<32>)hdr.ipv4.version_and_class + length
                          + (bit<32>)hdr.ipv4.fragment + (bit<32>)hdr.ipv4.ttl_and_protocol;
            hdr.ipv4.checksum = quench_checksum_of(words, hdr.ipv4.source, hdr.ipv4.destination);
            ethertype = 0x0800;
        } else if (hdr.ipv6.isValid()) {
            hdr.ipv6.payload_length = (bit<16>)length;
            length = length + 40;
            ethertype = 0x86dd;
        } else {
            ethertype = QUENCH_ETHERTYPE_CNM;
        }

        // bmv2 refuses a clone session with a length, so the clone is truncated here.
        length = length + link_bytes;
        truncate(length);
        notifications.count(sample.queue_index);
    }
}

#endif
