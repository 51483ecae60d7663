-- Dissects Quench's congestion notifications: QCN, native or in UDP, and DCQCN.
-- docs/concepts/notifications.md has the layouts.

local ETHERTYPE_IPV4, ETHERTYPE_IPV6 = 0x0800, 0x86dd
local ETHERTYPE_CNM, ETHERTYPE_CN_TAG = 0x22e7, 0x22e9
local QCN_PORT, DCQCN_PORT = 8935, 8936
local QCN_BYTES, DCQCN_BYTES, CN_TAG_BYTES = 24, 4, 4
local HAS_PORTS = { [6] = "TCP", [17] = "UDP", [132] = "SCTP" }

local ethertypes = DissectorTable.get("ethertype")

-- The quote is not handed to Wireshark's own dissectors. They would call it malformed, and count it
-- in the sampled flow's conversation.
local quote = Proto("quench_quote", "Quoted packet")
local quoted = {
    ethertype = ProtoField.uint16("quench_quote.ethertype", "EtherType", base.HEX),
    dscp = ProtoField.uint8("quench_quote.dscp", "DSCP"),
    ecn = ProtoField.uint8("quench_quote.ecn", "ECN", base.DEC,
        { [0] = "Not-ECT", "ECT(1)", "ECT(0)", "CE" }),
    protocol = ProtoField.uint8("quench_quote.protocol", "Protocol", base.DEC, HAS_PORTS),
    src = ProtoField.ipv4("quench_quote.src", "Source"),
    dst = ProtoField.ipv4("quench_quote.dst", "Destination"),
    src6 = ProtoField.ipv6("quench_quote.src6", "Source"),
    dst6 = ProtoField.ipv6("quench_quote.dst6", "Destination"),
    srcport = ProtoField.uint16("quench_quote.srcport", "Source port"),
    dstport = ProtoField.uint16("quench_quote.dstport", "Destination port"),
}
quote.fields = quoted

local malformed = ProtoExpert.new("quench_quote.malformed", "Malformed notification",
    expert.group.MALFORMED, expert.severity.ERROR)
quote.experts = { malformed }

-- Where the fields of an IP header are, or nil if `ip` holds none.
local function ip_header(ethertype, ip)
    if ethertype == ETHERTYPE_IPV4 and ip:len() >= 20 then
        local is_first_fragment = ip:range(6, 2):bitfield(3, 13) == 0
        return {
            class_bit = 8, protocol = ip:range(9, 1),
            src = ip:range(12, 4), dst = ip:range(16, 4), suffix = "", read = "ipv4",
            ports_at = is_first_fragment and 4 * ip:range(0, 1):bitfield(4, 4),
        }
    elseif ethertype == ETHERTYPE_IPV6 and ip:len() >= 40 then
        return {
            class_bit = 4, protocol = ip:range(6, 1),
            src = ip:range(8, 16), dst = ip:range(24, 16), suffix = "6", read = "ipv6",
            ports_at = 40,
        }
    end
end

-- Gives the flow in words.
local function dissect_quote(bytes, parent)
    local tree, ethertype = parent:add(quote, bytes), bytes:range(0, 2)
    tree:add(quoted.ethertype, ethertype)
    local ip = bytes:len() > 2 and bytes:range(2)
    local header = ip and ip_header(ethertype:uint(), ip)
    if not header then
        return string.format("EtherType 0x%04x", ethertype:uint())
    end

    local class = ip:range(0, 2)
    tree:add(quoted.dscp, class, class:bitfield(header.class_bit, 6))
    tree:add(quoted.ecn, class, class:bitfield(header.class_bit + 6, 2))
    tree:add(quoted.protocol, header.protocol)
    local at, ends = header.ports_at, {}
    local has_ports = HAS_PORTS[header.protocol:uint()] and at and at + 4 <= ip:len()
    for position, name in ipairs({ "src", "dst" }) do
        local address = header[name]
        tree:add(quoted[name .. header.suffix], address)
        ends[position] = tostring(address[header.read](address))
        if has_ports then
            local port = ip:range(at + 2 * (position - 1), 2)
            tree:add(quoted[name .. "port"], port)
            ends[position] = ends[position] .. " port " .. port:uint()
        end
    end
    return table.concat(ends, " > ")
end

-- A notification is `size` bytes that end in the quote's length, and then the quote.
-- `dissect_header` adds the other fields, and gives the start of the summary.
local function notification(name, title, size, fields, dissect_header)
    local proto = Proto(name, title)
    fields.version = ProtoField.uint8(name .. ".version", "Version", base.DEC, nil, 0xf0)
    fields.length = ProtoField.uint16(name .. ".length", "Length of the quote")
    proto.fields = fields

    function proto.dissector(buffer, pinfo, root)
        local tree = root:add(proto, buffer())
        pinfo.cols.protocol = name:upper()
        local function refuse(cause)
            tree:add_proto_expert_info(malformed, cause)
            pinfo.cols.info = cause
        end
        if buffer:len() < size then
            return refuse("The notification is cut short")
        end
        tree:add(fields.version, buffer(0, 1))
        if buffer(0, 1):bitfield(0, 4) ~= 0 then
            return refuse("The version is not 0")
        end
        local summary, length = dissect_header(buffer, tree, fields), buffer(size - 2, 2)
        tree:add(fields.length, length)
        if size + length:uint() > buffer:len() then
            return refuse("The quote is cut short")
        elseif length:uint() >= 2 then
            summary = summary .. ": " .. dissect_quote(buffer(size, length:uint()), tree)
        end
        pinfo.cols.info = summary
    end
    return proto
end

local qcn = notification("qcn", "QCN congestion notification", QCN_BYTES, {
    feedback = ProtoField.uint8("qcn.feedback", "Feedback", base.DEC, nil, 0x3f),
    switch = ProtoField.ether("qcn.cpid.switch", "Congested switch"),
    port = ProtoField.uint16("qcn.cpid.port", "Congested port"),
    offset = ProtoField.int16("qcn.offset", "Qeq - Q, in 64 bytes"),
    delta = ProtoField.int16("qcn.delta", "Q - Qold, in 64 bytes"),
    priority = ProtoField.uint16("qcn.priority", "Sampled priority", base.DEC, nil, 0xe000),
    destination = ProtoField.ether("qcn.destination", "Sampled destination"),
}, function(buffer, tree, fields)
    tree:add(fields.feedback, buffer(1, 1))
    tree:add(fields.switch, buffer(2, 6))
    tree:add(fields.port, buffer(8, 2))
    tree:add(fields.offset, buffer(10, 2))
    tree:add(fields.delta, buffer(12, 2))
    tree:add(fields.priority, buffer(14, 2))
    tree:add(fields.destination, buffer(16, 6))
    return string.format("Feedback %d from %s port %d", buffer(1, 1):bitfield(2, 6),
        buffer(2, 6):bytes():tohex(true, ":"), buffer(8, 2):uint())
end)

local dcqcn = notification("dcqcn", "DCQCN congestion notification", DCQCN_BYTES, {}, function()
    return "CE seen"
end)

local cn_tag = Proto("cntag", "Congestion notification tag")
local tag = {
    flow = ProtoField.uint16("cntag.flow", "Flow", base.HEX),
    ethertype = ProtoField.uint16("cntag.ethertype", "EtherType", base.HEX),
}
cn_tag.fields = tag

function cn_tag.dissector(buffer, pinfo, root)
    if buffer:len() <= CN_TAG_BYTES then
        return 0
    end
    local tree = root:add(cn_tag, buffer(0, CN_TAG_BYTES))
    tree:add(tag.flow, buffer(0, 2))
    tree:add(tag.ethertype, buffer(2, 2))
    ethertypes:try(buffer(2, 2):uint(), buffer(CN_TAG_BYTES):tvb(), pinfo, root)
end

ethertypes:add(ETHERTYPE_CNM, qcn)
ethertypes:add(ETHERTYPE_CN_TAG, cn_tag)

-- Either number may also be some other flow's port, but not at both ends.
for port, proto in pairs({ [QCN_PORT] = qcn, [DCQCN_PORT] = dcqcn }) do
    proto:register_heuristic("udp", function(buffer, pinfo, root)
        local is_ours = pinfo.src_port == port and pinfo.dst_port == port
        if is_ours then
            proto.dissector:call(buffer, pinfo, root)
        end
        return is_ours
    end)
end
