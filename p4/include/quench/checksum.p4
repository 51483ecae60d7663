// The IPv4 header checksum, without the checksum externs. An incremental update holds with any
// options, and leaves a damaged header recognizably damaged.

#ifndef QUENCH_CHECKSUM_P4
#define QUENCH_CHECKSUM_P4

// The checksum once `increase` has been added to one of the header's 16-bit words, in one's
// complement (RFC 1624, equation 3).
@noWarn("unused")
bit<16> quench_checksum_after(in bit<16> checksum, in bit<16> increase) {
    bit<32> sum = (bit<32>)~checksum + (bit<32>)increase;
    return ~(bit<16>)(sum + (sum >> 16));
}

// Each hop adds this to the word that holds the TTL: -0x0100 in one's complement.
const bit<16> QUENCH_ONE_HOP = 0xfeff;

#endif
