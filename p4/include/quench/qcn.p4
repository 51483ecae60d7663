// The QCN congestion point (IEEE 802.1Qau): sampling, Fb and its quantization.
//
//     Fb       = (Q - Qeq) + w (Q - Qold)          Qold is Q at the class's previous sample
//     feedback = min(63, floor(63 Fb / FbMax))     FbMax = Qeq (2w + 1)
//
// w is 2^delta_shift / 2^offset_shift. Fb and FbMax are both kept multiplied by 2^offset_shift,
// so that a w below 1 loses no bits.

#ifndef QUENCH_QCN_P4
#define QUENCH_QCN_P4

#include "groups.p4"
#include "types.p4"

const bit<6> QUENCH_MAX_FEEDBACK = 63;

// Fair feedback multiplies Fb by (4 + weight) / 4. The weight is from -4 to 4.
typedef int<4> quench_weight_t;

// P4 has no division. fb_scale is 63 * 2^56 / FbMax, rounded up, which gives the exact quotient
// for every FbMax below 2^28.
const bit<8> QUENCH_FB_SCALE_BITS = 56;

// Sets `units` to a number of packets in the notification's 64-byte units, rounded down and
// saturated to 16 bits.
#define QUENCH_IN_CNM_UNITS(units, packets, packet_size)                      \
    if (QUENCH_CNM_UNITS(packets, packet_size) > 32767) {                     \
        units = 0x7fff;                                                       \
    } else if (QUENCH_CNM_UNITS(packets, packet_size) < -32768) {             \
        units = 0x8000;                                                       \
    } else {                                                                  \
        units = (bit<16>)(bit<48>)QUENCH_CNM_UNITS(packets, packet_size);     \
    }
#define QUENCH_CNM_UNITS(packets, packet_size) \
    (((int<48>)(packets) * (int<48>)(bit<48>)packet_size) >> 6)

// Egress cannot change a packet's port, so each port has a clone session that sends clones out of it.
// Its id is the port plus 1, because P4Runtime has no session 0.
bit<32> quench_clone_session_to(in quench_port_t port) {
    return (bit<32>)port + 1;
}

// If the packet's source must be notified, this control fills `sample` and clones the packet to its
// ingress port. The clone passes egress again, where a nonzero `sample.feedback` identifies it.
// A program that applies QuenchAdmission passes `metering.group`, and one that applies QuenchFairShare
// passes its `weight`.
control QuenchCongestionPoint(in standard_metadata_t std, in quench_class_t class,
                              inout quench_sample_t sample, in quench_group_t group = 0,
                              in quench_queue_t queue = 0, in quench_weight_t weight = 0) {
    @name(".quench_qcn_samples")  counter(QUENCH_QUEUES, CounterType.packets) samples;
    // A request is a sample whose feedback is not 0, and which therefore calls for a notification.
    @name(".quench_qcn_requests") counter(QUENCH_QUEUES, CounterType.packets) requests;

    // This has one cell for each port and class. It needs no lock, because a port's packets pass
    // egress one at a time.
    @name(".quench_qcn_qold") register<quench_depth_t>(65536) previous_depth;

    // A packet is sampled with probability sampling + sampling_step * its feedback.
    @name(".quench_sample")
    action set_point(bit<64> cpid, quench_depth_t qeq, bit<1> at_dequeue,
                     quench_probability_t sampling, quench_probability_t sampling_step,
                     bit<8> offset_shift, bit<8> delta_shift, bit<32> fb_max, bit<64> fb_scale,
                     bit<16> packet_size) {
        quench_probability_t draw;
        random(draw, 0, QUENCH_MAX_DRAW);
        // Most packets would not be sampled even at the greatest Fb, so they skip its computation.
        if (draw < sampling + sampling_step * (bit<32>)QUENCH_MAX_FEEDBACK) {
            quench_depth_t depth = std.enq_qdepth;
            if (at_dequeue == 1) {
                depth = std.deq_qdepth;
            }
            // Unresponsive packets see another depth, which must not become their class's Qold.
            bit<32> cell = (bit<32>)(std.egress_port ++ class);
            if (QUENCH_IS_UNRESPONSIVE(group)) {
                cell[6:0] = group;
            }
            quench_depth_t previous;
            previous_depth.read(previous, cell);

            int<32> offset = (int<32>)(bit<32>)depth - (int<32>)(bit<32>)qeq;
            int<32> delta = (int<32>)(bit<32>)depth - (int<32>)(bit<32>)previous;
            int<32> fb = (offset << offset_shift) + (delta << delta_shift);
            if (weight != 0) {
                if (fb > 0) {
                    fb = (int<32>)((int<64>)fb * (4 + (int<64>)weight) >> 2);
                }
                // This term cuts a flow that is above its share even while the queue is at rest.
                fb = fb + ((int<32>)weight * (int<32>)fb_max >> 5);
            }

            bit<6> quantized = 0;
            if (fb >= (int<32>)fb_max) {
                quantized = QUENCH_MAX_FEEDBACK;
            } else if (fb > 0) {
                quantized = (bit<6>)(((bit<64>)(bit<32>)fb * fb_scale) >> QUENCH_FB_SCALE_BITS);
            }

            if (draw < sampling + sampling_step * (bit<32>)quantized) {
                previous_depth.write(cell, depth);
                cell = QUENCH_QUEUE_INDEX(std.egress_port, queue);
                samples.count(cell);
                if (quantized != 0) {
                    requests.count(cell);
                    sample.feedback = quantized;
                    sample.cpid = cpid;
                    // The message carries Qeq - Q, which is negative above the set point.
                    QUENCH_IN_CNM_UNITS(sample.queue_offset, -offset, packet_size)
                    QUENCH_IN_CNM_UNITS(sample.queue_delta, delta, packet_size)
                    sample.queue_index = cell;
                    // A packet that returns through its ingress port causes no notification, because
                    // the notification would wait in the congested queue.
                    if (std.ingress_port != std.egress_port) {
                        // `cell` now becomes the clone session's id. It is reused because each
                        // further local variable costs bmv2 time on every packet.
                        cell[11:0] = quench_clone_session_to(std.ingress_port)[11:0];
                        clone_preserving_field_list(CloneType.E2E, cell, QUENCH_CLONED);
                    }
                }
            }
        }
    }

    @name(".quench_skip")
    action skip() {}

    @name(".quench_qcn")
    table points {
        key = {
            std.egress_port: exact @name("port");
            class:           exact @name("class");
        }
        actions = { set_point; @defaultonly skip; }
        const default_action = skip;
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        points.apply();
    }
}

#endif
