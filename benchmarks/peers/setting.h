// The run that a peer simulator makes: DCTCP from all senders to one receiver, at 10 Gb/s.

#include <cstdio>
#include <cstdlib>

// With no spines it is a star. Otherwise the senders are spread over `leaves`, and the receiver has
// one more. Each sender's link has the whole of the round trip.
struct Setting {
    int senders, leaves, spines, k, buffer;
    double rtt, warmup, duration;

    explicit Setting(char **words)
        : senders(atoi(words[1])), leaves(atoi(words[2])), spines(atoi(words[3])), k(atoi(words[4])),
          buffer(atoi(words[5])), rtt(atof(words[6])), warmup(atof(words[7])), duration(atof(words[8])) {}

    // Of the time after the warm-up.
    void report(double mean_queue, double payload_bytes) const {
        printf("{\"queue\": %f, \"goodput\": %f}\n", mean_queue, 8 * payload_bytes / (duration - warmup));
    }
};

constexpr double SAMPLE_SECONDS = 23e-6;
