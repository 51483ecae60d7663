// Protects traffic that obeys marks or notifications from the other traffic on its port.
// docs/protection.md has the method, and crates/policy/src/pipeline/protection.rs the entries.
//
// A port's packets fall into groups: one for each congestion setting, and one for all that is
// unresponsive. In a FIFO, a group's share of the backlog is its share of the link. So egress
// measures that share, and lets each group judge its threshold by its own part of the depth. Ingress
// drops the unresponsive group's excess, since bmv2 spends a slot on a packet that egress drops.

#ifndef QUENCH_PROTECTION_P4
#define QUENCH_PROTECTION_P4

#include "groups.p4"
#include "types.p4"

// A DSCP, or QUENCH_NOT_IP.
typedef bit<7> quench_dscp_or_none_t;
@noWarn("unused")
const quench_dscp_or_none_t QUENCH_NOT_IP = 64;

// Time in periods of 1.05 s. A group counts as present for one to two periods after its last packet,
// which spans the repetition of a lost SYN.
#define QUENCH_PERIOD(std) (bit<32>)(std.ingress_global_timestamp >> 20)
const bit<32> QUENCH_PRESENT_PERIODS = 2;

// Unresponsive frames up to this size get twice the limit. That spares DNS, and ACKs and pings in a
// tunnel, while larger frames are there to be dropped.
const bit<32> QUENCH_SMALL_FRAME = 192;

// While a port has one group, this holds the DSCP and ECN of its last small frame and of its last
// large one. They are good for at most 16 ms, so that a new policy or a growing queue is noticed.
@name(".quench_sole_traffic") register<bit<48>>(2 * QUENCH_PORTS) quench_sole_traffic;
#define QUENCH_SOLE_CELL(std) \
    (bit<32>)std.egress_spec + ((bit<32>)(bit<1>)(std.packet_length > QUENCH_SMALL_FRAME) << 9)
#define QUENCH_TRAFFIC(std, dscp, ecn) \
    (std.ingress_global_timestamp | 0x3fff) - (bit<48>)(dscp ++ ecn)
#define QUENCH_FORGET_SOLE_TRAFFIC(port) \
    quench_sole_traffic.write(port, 0);  \
    quench_sole_traffic.write(port + QUENCH_PORTS, 0)

// The depth that each port's last metered packet left behind.
@name(".quench_last_depth") register<quench_depth_t>(QUENCH_PORTS) quench_last_depth;

// A meter is a time in microseconds, and the moving average of a rate at that time. 2^30 is the
// link's rate. Each port has one for all its groups, and one at the index port ++ group for each.
@name(".quench_port_meters")  register<bit<64>>(QUENCH_PORTS)       quench_port_meters;
@name(".quench_group_meters") register<bit<64>>(QUENCH_PORTS * 128) quench_group_meters;

// A meter's rate after a time. It falls by 1 / 2^window for each microsecond.
#define QUENCH_RATE(meter, elapsed, window) \
    ((meter & 0xffffffff) |-| ((meter & 0xffffffff) * (elapsed) >> window))
#define QUENCH_SINCE(meter, now) ((bit<64>)(now) - (meter >> 32)) & 0xffffffff
// In ingress, `now` is when the packet arrived. On bmv2, egress may have written the meter since.
#define QUENCH_SINCE_OR_0(meter, now) (QUENCH_SINCE(meter, now + (1 << 24))) |-| (1 << 24)

// The sources that ignore notifications, which unresponsive.p4 lists, as a hash table with no chains.
// Each cell is a tag, and the time at which its source's listing ends.
@name(".quench_listed_sources") register<bit<64>>(1 << 14) quench_listed_sources;
// For each port, the time at which its last listing ends.
@name(".quench_listed_until") register<bit<48>>(QUENCH_PORTS) quench_listed_until;

// A source stays listed for 4.2 s after the last sign that it is unresponsive.
const bit<48> QUENCH_LISTED_MICROSECONDS = 1 << 22;
// A drop is such a sign, once in this time on each port. So a source that has begun to obey, and has
// a small part of the drops, leaves the list.
const bit<48> QUENCH_RELISTING_MICROSECONDS = 1 << 15;

// Finds a source's `cell`, and puts its tag in the top of `listing`. Each port and class has a `salt`.
#define QUENCH_FIND_SOURCE(cell, listing, source, salt)             \
    hash(cell, HashAlgorithm.crc32, 32w0, { source }, 64w1 << 32);  \
    cell = cell ^ salt;                                             \
    listing = (bit<64>)(cell >> 16) << 48;                          \
    cell = cell & 0x3fff

// Says whether a unicast packet is just like all the recent ones of its port. QuenchAdmission can
// then be skipped, so that a port with one kind of traffic pays for one register.
@noWarn("unused")
control QuenchSoleTraffic(in standard_metadata_t std, in quench_dscp_or_none_t dscp,
                          in quench_ecn_t ecn, out bool is_sole) {
    apply {
        bit<48> sole;
        quench_sole_traffic.read(sole, QUENCH_SOLE_CELL(std));
        is_sole = sole == QUENCH_TRAFFIC(std, dscp, ecn);
    }
}

// Apply it in ingress to each unicast packet, once `std.egress_spec` is known and before
// QuenchQueueEntry. Drop the packet if it is `refused`. `source` is its IP or else its MAC address.
// A packet that `is_control`, such as a handshake, a pure ACK, ARP or ICMP, is never refused.
@noWarn("uninitialized-use")
control QuenchAdmission(in standard_metadata_t std, in quench_dscp_or_none_t dscp,
                        in quench_ecn_t ecn, in bit<128> source, in bool is_control,
                        inout quench_metering_t metering, out bool refused) {
    @name(".quench_protection_drops") counter(QUENCH_PORTS, CounterType.packets) drops;
    // For each port: the period in which its last group ceases to be present, followed by that group,
    // and the period in which all the other groups do.
    @name(".quench_last_group")   register<bit<64>>(QUENCH_PORTS) last_groups;
    @name(".quench_others_until") register<bit<32>>(QUENCH_PORTS) others_untils;

    // A packet is in `group` if the class `marks` and the packet is ECN-capable, or if the class
    // `notifies` and the source is not listed. Each byte adds `per_byte` / 256 to the meters, or if
    // that is 0, each frame adds `per_frame`. The four limits are depths in packets. `port` repeats
    // the key, and `unresponsive_meter` is the index of that group's meter.
    @name(".quench_join")
    action join(bit<32> port, bit<32> salt, quench_group_t group, bit<1> marks, bit<1> notifies,
                bit<8> window, bit<32> offset, bit<32> per_frame, bit<32> per_byte,
                bit<32> unresponsive_meter, bit<64> own_limit, bit<64> others_limit,
                bit<64> least_waiting, bit<64> most_depth) {
        bit<48> now = std.ingress_global_timestamp;
        bit<32> until = QUENCH_PERIOD(std) + QUENCH_PRESENT_PERIODS;
        bit<32> others_until;
        bit<48> listed_until;
        bit<32> cell;
        bit<64> listing;
        quench_depth_t last_depth;
        bit<64> own;
        bit<64> others;

        if (is_control || (marks == 1 && ecn != 0)) {
            metering.group = group;
        } else if (notifies == 0) {
            metering.group = QUENCH_UNRESPONSIVE;
        } else {
            metering.group = group;
            quench_listed_until.read(listed_until, port);
            if (now < listed_until) {
                QUENCH_FIND_SOURCE(cell, listing, source, salt);
                quench_listed_sources.read(own, cell);
                // If the tags are equal, this is the time that the listing has left.
                if (own - (listing | (bit<64>)now) <= (bit<64>)QUENCH_LISTED_MICROSECONDS << 1) {
                    metering.group = QUENCH_UNRESPONSIVE;
                }
            }
        }
        metering.window = window;

        // Once two groups have come in this period, there is nothing more to note.
        others_untils.read(others_until, port);
        if (others_until != until) {
            last_groups.read(own, port);
            if (is_control) {
                // It needs room in the buffer only behind a long queue of unresponsive traffic.
                quench_last_depth.read(last_depth, port);
                if (own[6:0] == QUENCH_UNRESPONSIVE && own[38:7] > QUENCH_PERIOD(std)
                    && (bit<64>)last_depth > own_limit) {
                    others_until = until;
                }
            } else {
                if (own[6:0] != metering.group && own[38:7] > others_until) {
                    others_until = own[38:7];
                }
                own[38:0] = until ++ metering.group;
                last_groups.write(port, own);
            }
            others_untils.write(port, others_until);
            quench_listed_until.read(listed_until, port);
            if (others_until > QUENCH_PERIOD(std) || now < listed_until) {
                QUENCH_FORGET_SOLE_TRAFFIC(port);
            } else {
                quench_sole_traffic.write(QUENCH_SOLE_CELL(std), QUENCH_TRAFFIC(std, dscp, ecn));
                // Unresponsive traffic is metered now and then even so, for its depth.
                if (metering.group != QUENCH_UNRESPONSIVE) {
                    metering.window = 0;
                }
            }
        }

        if (offset != 0) {
            metering.offset = offset;
        }
        if (!is_control) {
            if (per_byte == 0) {
                metering.cost = per_frame;
            } else {
                metering.cost = (bit<32>)((bit<64>)per_byte * (bit<64>)std.packet_length >> 8);
            }
            if (metering.group == QUENCH_UNRESPONSIVE) {
                quench_last_depth.read(last_depth, port);
                if ((bit<64>)last_depth > own_limit && others_until > QUENCH_PERIOD(std)) {
                    quench_group_meters.read(own, unresponsive_meter);
                    quench_port_meters.read(others, port);
                    own = QUENCH_RATE(own, QUENCH_SINCE_OR_0(own, now), window);
                    others = QUENCH_RATE(others, QUENCH_SINCE_OR_0(others, now), window) |-| own;
                    // The group is over its part, and others wait or the buffer is nearly full.
                    if ((bit<64>)last_depth * own > (own_limit * own + others_limit * others)
                                          << (bit<1>)(std.packet_length <= QUENCH_SMALL_FRAME)
                        && ((bit<64>)last_depth * others > least_waiting * (own + others) || (bit<64>)last_depth > most_depth)) {
                        refused = true;
                        drops.count(port);
                        if (notifies == 1 && now + QUENCH_LISTED_MICROSECONDS
                                                 > listed_until + QUENCH_RELISTING_MICROSECONDS) {
                            listed_until = now + QUENCH_LISTED_MICROSECONDS;
                            listing = listing | (bit<64>)listed_until;
                            quench_listed_sources.write(cell, listing);
                            quench_listed_until.write(port, listed_until);
                        }
                    }
                }
            }
        }
    }

    @name(".quench_unprotected")
    action unprotected() {
        quench_sole_traffic.write(QUENCH_SOLE_CELL(std), QUENCH_TRAFFIC(std, dscp, ecn));
    }

    @name(".quench_groups")
    table groups {
        key = {
            std.egress_spec: exact @name("port");
            dscp:            lpm   @name("dscp");
        }
        actions = { join; @defaultonly unprotected; }
        const default_action = unprotected;
        size = QUENCH_PORT_CLASSES + QUENCH_PORTS;
    }

    apply {
        refused = false;
        groups.apply();
    }
}

// Replaces the depths in `std` by the part of the packet's own group. Apply it in egress if
// `metering.window` is not 0, after QuenchQueueExit and before the markers and the congestion point.
// `others` is the other groups' share of the link, in units of 1/256.
control QuenchGroupDepth(inout standard_metadata_t std, in quench_metering_t metering,
                         out bit<32> others) {
#define QUENCH_COUNT(meters, meter)                                                              \
    meters.read(meter, cell);                                                                    \
    meter = ((bit<64>)std.egress_global_timestamp << 32) + (bit<64>)metering.cost                \
          + QUENCH_RATE(meter, QUENCH_SINCE(meter, std.egress_global_timestamp), metering.window); \
    meters.write(cell, meter)

// The offset may be negative. The 2^22 packets on both sides keep the other groups' part positive.
#define QUENCH_OWN_PART(depth)                                                          \
    depth = (quench_depth_t)(((bit<32>)depth + (1 << 22))                               \
                             |-| (((bit<32>)depth + metering.offset) * others + (1 << 30) >> 8))

    action measure() {
        bit<32> cell = 0;
        cell[8:0] = std.egress_port;
        quench_last_depth.write(cell, std.deq_qdepth);
        bit<64> all;
        QUENCH_COUNT(quench_port_meters, all);
        cell = (cell << 7) + (bit<32>)metering.group;
        bit<64> own;
        QUENCH_COUNT(quench_group_meters, own);
        others = (bit<32>)((all |-| own) >> 22);
        QUENCH_OWN_PART(std.enq_qdepth);
        QUENCH_OWN_PART(std.deq_qdepth);
    }

    apply {
        measure();
    }
}

#endif
