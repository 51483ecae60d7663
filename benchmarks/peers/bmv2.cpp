// bmv2's parser, controls and deparser on one thread, with no queues and no I/O.
//
// `bmv2 PROGRAM SCRIPT SECONDS` prints what each packet of the script becomes, and then the
// nanoseconds that one takes. The script is as `harness/programs.py` writes it.

#include <bm/bm_sim/parser.h>
#include <bm/bm_sim/switch.h>
#include <bm/simple_switch/runner.h>

#include <chrono>
#include <fstream>
#include <iostream>
#include <iterator>
#include <sstream>

using Kind = bm::MatchKeyParam::Type;
using Words = std::vector<std::string>;

constexpr int DROP_PORT = 511;

static std::string from_hex(const std::string &digits) {
    std::string bytes;
    for (size_t at = digits.rfind("0x", 0) == 0 ? 2 : 0; at < digits.size(); at += 2)
        bytes += char(std::stoi(digits.substr(at, 2), nullptr, 16));
    return bytes;
}

static bm::MatchKeyParam match(const std::string &text) {
    if (text[1] == 'b') {
        size_t bits = text.size() - 2;
        std::string value((bits + 7) / 8, 0), mask = value;
        for (size_t bit = 0; bit < bits; bit++) {
            char digit = text[text.size() - 1 - bit];
            value[value.size() - 1 - bit / 8] |= (digit == '1') << bit % 8;
            mask[mask.size() - 1 - bit / 8] |= (digit != '*') << bit % 8;
        }
        return {Kind::TERNARY, value, mask};
    }
    size_t end = text.find_first_of("/.");
    std::string first = from_hex(text.substr(0, end));
    if (end == std::string::npos) return {Kind::EXACT, first};
    if (text[end] == '/') return {Kind::LPM, first, std::stoi(text.substr(end + 1))};
    return {Kind::RANGE, first, from_hex(text.substr(end + 2))};
}

struct Peer : bm::Switch {
    bm::Parser *parser;
    bm::Pipeline *ingress, *egress;
    bm::Deparser *deparser;

    explicit Peer(const char *program) {
        force_arith_header("standard_metadata");
        if (init_objects(program) != 0) throw std::runtime_error("bmv2 refuses the program");
        parser = get_parser("parser");
        ingress = get_pipeline("ingress");
        egress = get_pipeline("egress");
        deparser = get_deparser("deparser");
    }

    int receive_(bm::port_t, const char *, int) override { return 0; }
    void start_and_return_() override {}

    void add(const Words &words) {
        std::vector<bm::MatchKeyParam> key;
        std::string action;
        bm::ActionData arguments;
        for (size_t at = 3; at < words.size(); at++) {
            std::string value = words[at].substr(words[at].find(':') + 1);
            if (value == words[at]) action = value;
            else if (action.empty()) key.push_back(match(value));
            else arguments.push_back_action_data(bm::Data(value));
        }
        // In bmv2 the lower number wins.
        int priority = 1000000 - std::stoi(words[2]);
        bm::entry_handle_t handle;
        if (mt_add_entry(0, words[1], key, action, arguments, &handle, priority) != bm::MatchErrorCode::SUCCESS)
            throw std::runtime_error("bmv2 refuses an entry of " + words[1]);
    }

    std::unique_ptr<bm::Packet> pass(int port, const std::string &frame) {
        int size = frame.size();
        auto packet = new_packet_ptr(port, 0, size, bm::PacketBuffer(size + 512, frame.data(), size));
        packet->get_phv()->reset_metadata();
        auto &standard = packet->get_phv()->get_header("standard_metadata");
        // Unlike simple_switch, this looks each name up only once.
#define FIELD(name) standard.get_field([&] { \
        static int at = standard.get_header_type().get_field_offset(name); return at; }())
        for (size_t at = 0; at < bm::Packet::nb_registers; at++) packet->set_register(at, at ? 0 : size);
        FIELD("ingress_port").set(port);
        FIELD("packet_length").set(size);
        parser->parse(packet.get());
        FIELD("parser_error").set(packet->get_error_code().get());
        FIELD("checksum_error").set(packet->get_checksum_error() ? 1 : 0);
        ingress->apply(packet.get());
        packet->reset_exit();
        packet->set_egress_port(FIELD("egress_spec").get_int());
        if (packet->get_egress_port() == DROP_PORT) return nullptr;
        FIELD("egress_port").set(packet->get_egress_port());
        egress->apply(packet.get());
        if (FIELD("egress_spec").get_int() == DROP_PORT) return nullptr;
        deparser->deparse(packet.get());
        return packet;
    }
};

int main(int, char **arguments) {
    // simple_switch's primitives come with this, which is never started.
    new bm::sswitch::SimpleSwitchRunner();
    Peer &peer = *new Peer(arguments[1]);
    std::vector<std::pair<int, std::string>> frames;
    std::ifstream script(arguments[2]);
    for (std::string line; std::getline(script, line);) {
        std::istringstream text(line);
        Words words{std::istream_iterator<std::string>(text), {}};
        if (words[0] == "add") peer.add(words);
        else frames.emplace_back(std::stoi(words[1]), from_hex(words[2]));
    }
    for (auto &[port, frame] : frames) {
        auto packet = peer.pass(port, frame);
        if (!packet) continue;
        printf("%d ", packet->get_egress_port());
        for (size_t at = 0; at < packet->get_data_size(); at++) printf("%02hhx", packet->data()[at]);
        puts("");
    }
    auto began = std::chrono::steady_clock::now();
    double count = 0, seconds = 0;
    for (; seconds < std::stod(arguments[3]); count += frames.size()) {
        for (auto &[port, frame] : frames) peer.pass(port, frame);
        seconds = std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
    }
    printf("%f\n", 1e9 * seconds / count);
    fflush(stdout);
    std::_Exit(0);
}
