// The setting in ns-3, with no tracing, and queue discs only on the ports that lead to the receiver.

#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/point-to-point-module.h>
#include <ns3/traffic-control-module.h>

#include "setting.h"

using namespace ns3;

int main(int, char **words) {
    Setting setting(words);
    Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::TcpDctcp"));
    Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1448));
    Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(1 << 19));
    Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(1 << 19));
    Config::SetDefault("ns3::TcpSocketBase::MinRto", TimeValue(MilliSeconds(5)));
    Config::SetDefault("ns3::TcpSocket::DelAckTimeout", TimeValue(MilliSeconds(1)));

    NodeContainer senders(setting.senders), leaves(setting.leaves), spines(setting.spines), last(2);
    InternetStackHelper stack;
    stack.SetIpv6StackInstall(false);
    stack.InstallAll();
    Ipv4AddressHelper addresses("10.0.0.0", "255.255.255.0");
    auto link = [&](Ptr<Node> one, Ptr<Node> other, double delay, const char *buffer) {
        PointToPointHelper helper;
        helper.SetDeviceAttribute("DataRate", StringValue("10Gbps"));
        helper.SetChannelAttribute("Delay", TimeValue(Seconds(delay)));
        helper.SetQueue("ns3::DropTailQueue", "MaxSize", StringValue(buffer));
        NetDeviceContainer ends = helper.Install(one, other);
        Ipv4Address far = addresses.Assign(ends).GetAddress(1);
        addresses.NewNetwork();
        TrafficControlHelper().Uninstall(ends);
        return std::pair(ends.Get(0), far);
    };
    std::vector<Ptr<NetDevice>> ports;
    auto marking_link = [&](Ptr<Node> one, Ptr<Node> other) {
        auto made = link(one, other, 0, "1p");
        ports.push_back(made.first);
        return made.second;
    };
    for (int at = 0; at < setting.senders; at++) {
        auto leaf = setting.spines ? leaves.Get(at * setting.leaves / setting.senders) : last.Get(0);
        link(senders.Get(at), leaf, setting.rtt / 2, "1000p");
    }
    for (int spine = 0; spine < setting.spines; spine++) {
        for (int leaf = 0; leaf < setting.leaves; leaf++) marking_link(leaves.Get(leaf), spines.Get(spine));
        marking_link(spines.Get(spine), last.Get(0));
    }
    InetSocketAddress receiver(marking_link(last.Get(0), last.Get(1)), 5001);
    Ipv4GlobalRoutingHelper::PopulateRoutingTables();

    // RED is a step with these settings. The device holds one packet more, and RED marks at its
    // threshold where Quench marks above it.
    TrafficControlHelper red;
    red.SetRootQueueDisc("ns3::RedQueueDisc", "UseEcn", BooleanValue(true), "UseHardDrop", BooleanValue(false),
                         "Gentle", BooleanValue(false), "QW", DoubleValue(1), "MinTh", DoubleValue(setting.k),
                         "MaxTh", DoubleValue(setting.k), "MeanPktSize", UintegerValue(1500),
                         "MaxSize", QueueSizeValue(QueueSize(PACKETS, setting.buffer)));
    std::vector<Ptr<QueueDisc>> queues;
    for (auto &port : ports) queues.push_back(red.Install(port).Get(0));

    auto sink = PacketSinkHelper("ns3::TcpSocketFactory", receiver).Install(last.Get(1)).Get(0);
    BulkSendHelper bulk("ns3::TcpSocketFactory", receiver);
    bulk.SetAttribute("SendSize", UintegerValue(45 * 1448));
    bulk.Install(senders);

    Simulator::Stop(Seconds(setting.warmup));
    Simulator::Run();
    double before = DynamicCast<PacketSink>(sink)->GetTotalRx(), sum = 0, samples = 0;
    for (; Simulator::Now().GetSeconds() < setting.duration; samples++) {
        Simulator::Stop(Seconds(SAMPLE_SECONDS));
        Simulator::Run();
        for (auto &queue : queues) sum += queue->GetNPackets() + (queue->GetNPackets() != 0);
    }
    setting.report(sum / samples, DynamicCast<PacketSink>(sink)->GetTotalRx() - before);
    fflush(stdout);
    std::_Exit(0);
}
