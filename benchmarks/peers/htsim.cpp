// The setting in htsim, with no logging. Its packets have no headers, and each gets an ACK.

#include <map>

#include "dctcp.h"
#include "ecnqueue.h"
#include "pipe.h"
#include "setting.h"

constexpr int FRAME = 1514, PAYLOAD = 1448;

int main(int, char **words) {
    Setting setting(words);
    EventList events;
    Packet::set_packet_size(FRAME);
    TcpRtxTimerScanner timers(timeFromMs(1), events);
    // Nodes are numbered: the senders, their leaves, the spines, the last switch and the receiver.
    int leaves = setting.senders, spines = leaves + setting.leaves, last = spines + setting.spines;
    std::map<std::pair<int, int>, Queue *> ports;
    auto route = [&](const std::vector<int> &nodes, PacketSink *end) {
        auto hops = new Route();
        for (size_t at = 1; at < nodes.size(); at++) {
            auto &port = ports[{nodes[at - 1], nodes[at]}];
            mem_b buffer = setting.buffer * FRAME, k = nodes[at - 1] < leaves ? buffer : (setting.k + 1) * FRAME;
            if (!port) port = new ECNQueue(speedFromGbps(10), buffer, events, nullptr, k);
            hops->push_back(port);
            if (std::min(nodes[at - 1], nodes[at]) < leaves) hops->push_back(new Pipe(timeFromSec(setting.rtt / 2), events));
        }
        hops->push_back(end);
        return hops;
    };
    std::vector<TcpSink *> sinks;
    for (int at = 0; at < setting.senders; at++) {
        std::vector<int> path{at, last, last + 1};
        if (setting.spines)
            path.insert(path.begin() + 1, {leaves + at * setting.leaves / setting.senders, spines + at % setting.spines});
        auto sender = new DCTCPSrc(nullptr, nullptr, events);
        sinks.push_back(new TcpSink());
        timers.registerTcp(*sender);
        sender->connect(*route(path, sinks.back()), *route({path.rbegin(), path.rend()}, sender), *sinks.back(), 0);
    }
    auto received = [&] {
        double bytes = 0;
        for (auto sink : sinks) bytes += sink->_cumulative_ack;
        return bytes * PAYLOAD / FRAME;
    };
    auto run_until = [&](double seconds) {
        for (auto end = timeFromSec(seconds); events.now() < end && events.doNextEvent();) {}
    };
    run_until(setting.warmup);
    double before = received(), sum = 0, samples = 0;
    for (; setting.warmup + samples * SAMPLE_SECONDS < setting.duration; samples++) {
        run_until(setting.warmup + (samples + 1) * SAMPLE_SECONDS);
        sum += std::max(0.0, double(ports[{last, last + 1}]->queuesize()) / FRAME - 1);
    }
    setting.report(sum / samples, received() - before);
    fflush(stdout);
    std::_Exit(0);
}
