// Protects traffic that obeys marks or notifications from the other traffic in its queue.
// docs/concepts/protection.md explains the method, and crates/targets/ computes the entries.
//
// A queue's packets fall into groups: one for each congestion setting, and one for all that is
// unresponsive. In a FIFO, a group's share of the backlog is its share of the output. So egress
// measures that share, and lets each group judge its threshold by its own part of the depth. Ingress
// drops the unresponsive group's excess, since bmv2 spends a slot on a packet that egress drops.
//
// bmv2 clears every variable for every packet, and p4c adds a variable for each computed argument of
// an extern. So these controls reuse theirs, and assign to slices, which p4c leaves in place.

#ifndef QUENCH_PROTECTION_P4
#define QUENCH_PROTECTION_P4

#include "groups.p4"
#include "types.p4"

// Time is divided into periods of 1.05 s. A group counts as present until the end of the period after
// that of its last packet, which is long enough for a lost SYN to be retransmitted.
#define QUENCH_PRESENT_UNTIL(now) ((now | 0xfffff) + 0x100001)

// Unresponsive frames up to this size get twice the limit. That spares DNS, and ACKs and pings in a
// tunnel, while larger frames are there to be dropped.
const bit<32> QUENCH_SMALL_FRAME = 192;

// This is the fast path for a queue with one group. It caches the DSCP and ECN of the queue's last small
// frame and of its last large one, and a packet with the same values skips the rest of the protection.
// An entry expires within 16 ms, so that a new policy or a growing queue is noticed.
@name(".quench_sole_traffic") register<bit<64>>(2 * QUENCH_QUEUES) quench_sole_traffic;
// Clears both of a queue's entries. `cell` is the index of either one.
#define QUENCH_FORGET_SOLE_TRAFFIC(cell) \
    quench_sole_traffic.write(cell, 0);  \
    cell = cell ^ QUENCH_QUEUES;         \
    quench_sole_traffic.write(cell, 0)

// The depth at dequeue of each queue's last metered packet.
@name(".quench_last_depth") register<quench_depth_t>(QUENCH_QUEUES) quench_last_depth;

// A meter is a time in microseconds, and the moving average of a rate at that time. 2^30 is the
// link's rate. Each queue has one for all its groups, and one at the index port ++ group for each.
@name(".quench_queue_meters") register<bit<64>>(QUENCH_QUEUES)      quench_queue_meters;
@name(".quench_group_meters") register<bit<64>>(QUENCH_PORTS * 128) quench_group_meters;

// A meter's rate after `elapsed` microseconds. It falls by 1 / 2^window for each microsecond.
#define QUENCH_RATE(meter, elapsed, window) \
    ((meter & 0xffffffff) |-| ((meter & 0xffffffff) * (elapsed) >> window))
#define QUENCH_SINCE(meter, now) (((bit<64>)(now) - (meter >> 32)) & 0xffffffff)

// The sources that ignore notifications, which unresponsive.p4 lists, as a direct-mapped hash table.
// A cell is the sum of a source's hash and the time at which its listing ends.
@name(".quench_listed_sources") register<bit<64>>(1 << 14) quench_listed_sources;
// For each queue, the time at which its last listing ends.
@name(".quench_listed_until") register<bit<64>>(QUENCH_QUEUES) quench_listed_until;

// A source stays listed for 4.2 s after the last sign that it is unresponsive.
const bit<48> QUENCH_LISTED_MICROSECONDS = 1 << 22;
// A drop renews the listing of its source, but at most once in this time in each queue. A source that
// has begun to obey gets few of the drops, and so leaves the list.
const bit<48> QUENCH_RELISTING_MICROSECONDS = 1 << 15;

// A source's cell. Each port and class has a `salt`.
#define QUENCH_SOURCE_CELL(source, salt) (source + salt)[63:50]
// Lists a source from `now` on. It overwrites the variable `until`.
#define QUENCH_LIST(queue, cell, source, now, until) \
    until = 0;                                       \
    until[47:0] = now + QUENCH_LISTED_MICROSECONDS;  \
    quench_listed_until.write(queue, until);         \
    until = until + source;                          \
    quench_listed_sources.write(cell, until)

// The hash of an address. This is Fibonacci hashing (Knuth, volume 3, section 6.4), in which the top
// bits are the best mixed.
typedef bit<64> quench_hash_t;
quench_hash_t quench_hash(in bit<64> address) {
    return address * 0x9e3779b97f4a7c15;
}
@noWarn("unused")
quench_hash_t quench_hash_ipv6(in bit<128> address) {
    return quench_hash(quench_hash(address[127:64]) + address[63:0]);
}

// Apply it in ingress to each unicast packet, once `std.egress_spec` is known and before
// QuenchQueueEntry. If it drops the packet, ingress ends. `source` is the hash of its IP address,
// or else of its MAC address. A packet that `is_control`, such as a handshake, a pure ACK, ARP or
// ICMP, is never dropped.
@noWarn("uninitialized-use")
control QuenchAdmission(inout standard_metadata_t std, in quench_dscp_or_none_t dscp,
                        in quench_ecn_t ecn, in quench_hash_t source, in bool is_control,
                        inout quench_metering_t metering, in quench_queue_t queue = 0) {
    @name(".quench_protection_drops") counter(QUENCH_QUEUES, CounterType.packets) drops;
    // For each queue: the time at which its last group ceases to be present, followed by that group,
    // and the time at which all the other groups do.
    @name(".quench_last_group")   register<bit<64>>(QUENCH_QUEUES) last_groups;
    @name(".quench_others_until") register<bit<48>>(QUENCH_QUEUES) others_untils;

#define QUENCH_NOW std.ingress_global_timestamp
    bit<32> index;
    bit<48> others_until;
    quench_depth_t last_depth;
    bit<32> source_cell;
    // This one variable takes the result of every register read.
    bit<64> stored;

    action note_sole_traffic() {
        stored = (bit<64>)(QUENCH_NOW | 0x3fff);
        stored[9:0] = ~(dscp ++ ecn);
        quench_sole_traffic.write(index, stored);
    }

    action check_listing(in bit<32> queue_index, in bit<64> salt, in quench_group_t unresponsive,
                         in bit<32> listed_offset) {
        quench_listed_until.read(stored, queue_index);
        if (stored > (bit<64>)QUENCH_NOW) {
            source_cell[13:0] = QUENCH_SOURCE_CELL(source, salt);
            quench_listed_sources.read(stored, source_cell);
            // If the cell is this source's, this is the time that the listing has left.
            if (stored - source - (bit<64>)QUENCH_NOW <= (bit<64>)QUENCH_LISTED_MICROSECONDS << 1) {
                metering.group = unresponsive;
                metering.offset = listed_offset;
            }
        }
    }

    action note_group(in bit<32> queue_index, in bit<64> own_limit) {
        last_groups.read(stored, queue_index);
        if (is_control) {
            // A control packet makes its group present only if unresponsive traffic has built a long
            // queue, since only then does it need room kept for it.
            quench_last_depth.read(last_depth, queue_index);
            if (QUENCH_IS_UNRESPONSIVE(stored[6:0]) && stored[54:7] > QUENCH_NOW
                && (bit<64>)last_depth > own_limit) {
                others_until = QUENCH_PRESENT_UNTIL(QUENCH_NOW);
            }
        } else {
            if (stored[6:0] != metering.group && stored[54:7] > others_until) {
                others_until = stored[54:7];
            }
            stored[54:0] = QUENCH_PRESENT_UNTIL(QUENCH_NOW) ++ metering.group;
            last_groups.write(queue_index, stored);
        }
        others_untils.write(queue_index, others_until);

        quench_listed_until.read(stored, queue_index);
        if (others_until > QUENCH_NOW || stored > (bit<64>)QUENCH_NOW) {
            QUENCH_FORGET_SOLE_TRAFFIC(index);
        } else {
            note_sole_traffic();
            // Unresponsive traffic is still metered on a cache miss, to keep `quench_last_depth` fresh.
            if (!QUENCH_IS_UNRESPONSIVE(metering.group)) {
                metering.window = 0;
            }
        }
    }

    action drop(in bit<32> queue_index, in bit<1> notifies) {
        drops.count(queue_index);
        quench_listed_until.read(stored, queue_index);
        if (notifies == 1 && QUENCH_NOW + QUENCH_LISTED_MICROSECONDS
                                 > stored[47:0] + QUENCH_RELISTING_MICROSECONDS) {
            QUENCH_LIST(queue_index, source_cell, source, QUENCH_NOW, stored);
        }
        mark_to_drop(std);
        exit;
    }

    // Drops an unresponsive packet if its group is over its part, and others wait or the buffer is
    // nearly full. bmv2 evaluates both sides of `&&`, so the tests are nested.
    action drop_excess(in bit<32> queue_index, in bit<1> notifies, in bit<8> window,
                       in bit<64> own_limit, in bit<64> others_limit, in bit<64> least_waiting,
                       in bit<64> most_depth) {
        // On bmv2, egress updates the meters from another thread. Reading the queue's meter second
        // ensures that its time is not before the group's.
        index[15:0] = queue_index[8:0] ++ metering.group;
        quench_group_meters.read(stored, index);
        bit<64> all;
        quench_queue_meters.read(all, queue_index);
        stored = QUENCH_RATE(stored, QUENCH_SINCE(stored, all >> 32), window);
        bit<64> own = stored;
        bit<64> others = (all & 0xffffffff) |-| own;
        bit<64> depth = (bit<64>)last_depth;
        if (depth * own > (own_limit * own + others_limit * others)
                          << (bit<1>)(std.packet_length <= QUENCH_SMALL_FRAME)) {
            // The depth and the meters are stale if no packet has left for one time constant.
            // The 2^24 allows for a packet that left after this one arrived.
            bool is_recent = QUENCH_SINCE(all, QUENCH_NOW + (1 << 24)) < (64w1 << window) + (1 << 24);
            if (is_recent && (depth * others > least_waiting * (own + others) || depth > most_depth)) {
                drop(queue_index, notifies);
            }
        }
    }

    // A packet is in `group` if the class `marks` and the packet is ECN-capable, or if the class
    // `notifies` and the source is not listed. Otherwise it is in the group `unresponsive`, and a
    // listed source has `listed_offset` in place of `offset`. Each byte adds `per_byte` / 256 to the
    // meters, or if that is 0, each frame adds `per_frame`. The four limits are depths in packets.
    // `queue_index` is the QUENCH_QUEUE_INDEX of the class's queue.
    @name(".quench_join")
    action join(bit<32> queue_index, bit<64> salt, quench_group_t group, quench_group_t unresponsive,
                bit<1> marks, bit<1> notifies, bit<1> shares_link, bit<8> window, bit<32> offset,
                bit<32> listed_offset, bit<64> per_frame, bit<64> per_byte, bit<64> own_limit,
                bit<64> others_limit, bit<64> least_waiting, bit<64> most_depth) {
        if (offset != 0) {
            metering.offset = offset;
        }
        metering.shares_link = shares_link;
        if (is_control || (marks == 1 && ecn != 0)) {
            metering.group = group;
        } else if (notifies == 0) {
            metering.group = unresponsive;
        } else {
            metering.group = group;
            check_listing(queue_index, salt, unresponsive, listed_offset);
        }
        metering.window = window;

        // Once two groups have been seen in this period, their presence needs no further update.
        others_untils.read(others_until, queue_index);
        if (others_until != QUENCH_PRESENT_UNTIL(QUENCH_NOW)) {
            note_group(queue_index, own_limit);
        }

        if (!is_control) {
            if (per_byte == 0) {
                metering.cost = per_frame;
            } else {
                metering.cost = per_byte * (bit<64>)std.packet_length >> 8;
            }
            if (metering.group == unresponsive && others_until > QUENCH_NOW) {
                quench_last_depth.read(last_depth, queue_index);
                if ((bit<64>)last_depth > own_limit) {
                    drop_excess(queue_index, notifies, window, own_limit, others_limit,
                                least_waiting, most_depth);
                }
            }
        }
    }

    @name(".quench_unprotected")
    action unprotected() {
        note_sole_traffic();
    }

    @name(".quench_groups")
    table groups {
        key = {
            std.egress_spec: exact @name("port");
            dscp:            lpm   @name("dscp");
        }
        actions = { join; unprotected; }
        const default_action = unprotected;
        size = QUENCH_PORT_CLASSES + QUENCH_PORTS;
    }

    apply {
        if (std.packet_length > QUENCH_SMALL_FRAME) {
            index = QUENCH_QUEUE_INDEX(std.egress_spec, queue) | QUENCH_QUEUES;
        } else {
            index = QUENCH_QUEUE_INDEX(std.egress_spec, queue);
        }
        quench_sole_traffic.read(stored, index);
        if (stored != (bit<64>)((QUENCH_NOW | 0x3fff) ^ (bit<48>)(dscp ++ ecn))) {
            groups.apply();
        }
    }
}

// Replaces the depths in `std` by the part of the packet's own group. Apply it in egress if
// `metering.window` is not 0, after QuenchQueueExit and before the markers and the congestion point.
// `others` is the other groups' share of the queue's output, in units of 1/256.
control QuenchGroupDepth(inout standard_metadata_t std, in quench_metering_t metering,
                         out bit<64> others, in quench_queue_t queue = 0) {
#define QUENCH_COUNT(meters, meter)                                                              \
    meters.read(meter, cell);                                                                    \
    meter = ((bit<64>)std.egress_global_timestamp << 32) + metering.cost                         \
          + QUENCH_RATE(meter, QUENCH_SINCE(meter, std.egress_global_timestamp), metering.window); \
    meters.write(cell, meter)

// The offset may be negative. The 2^22 packets on both sides keep the other groups' part positive.
#define QUENCH_OWN_PART(depth)                                                          \
    depth = (quench_depth_t)(((bit<32>)depth + (1 << 22))                               \
                             |-| (((bit<32>)depth + metering.offset) * (bit<32>)others + (1 << 30) >> 8))

// One step of a long division of `remainder` by `cell`, which adds a bit to `others`.
#define QUENCH_DIVIDE(remainder)                     \
    remainder = remainder << 1;                      \
    others = others << 1;                            \
    if (remainder >= (bit<64>)cell) {                \
        remainder = remainder - (bit<64>)cell;       \
        others = others | 1;                         \
    }

    bit<32> cell;

    action measure() {
        quench_last_depth.write(cell, std.deq_qdepth);
        QUENCH_COUNT(quench_queue_meters, others);
        cell = (bit<32>)(std.egress_port ++ metering.group);
        bit<64> own;
        QUENCH_COUNT(quench_group_meters, own);
        if (metering.shares_link == 0) {
            others = (others |-| own) >> 22;
        } else {
            // A queue that waits for others sends less than the link's rate, so divide by its own.
            cell = others[31:0] | 1;
            own = others |-| own;
            others = 0;
            QUENCH_DIVIDE(own) QUENCH_DIVIDE(own) QUENCH_DIVIDE(own) QUENCH_DIVIDE(own)
            QUENCH_DIVIDE(own) QUENCH_DIVIDE(own) QUENCH_DIVIDE(own) QUENCH_DIVIDE(own)
        }
        QUENCH_OWN_PART(std.enq_qdepth);
        QUENCH_OWN_PART(std.deq_qdepth);
    }

    apply {
        cell = QUENCH_QUEUE_INDEX(std.egress_port, queue);
        measure();
    }
}

#endif
