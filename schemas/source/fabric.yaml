# The definitions of a fabric file. See values.yaml.

fabric:
  description: The switches, ports and hosts that exist.
  type: object
  additionalProperties: false
  required: [switches]
  properties:
    version: {$ref: "#/definitions/version", description: The version of the file format.}
    rtt:
      description: The round trip or a range such as `20us..100us`, at most 1 s. Defaults are derived from the longest. Without it, they follow from the ports' delays, or else from 200 us.
      anyOf:
        - $ref: "#/definitions/time"
        - type: object
          additionalProperties: false
          required: [max]
          properties:
            min: {$ref: "#/definitions/time", description: The shortest.}
            max: {$ref: "#/definitions/time", description: The longest.}
    reaction_delay: {$ref: "#/definitions/time", description: A host's time to react. It adds to `rtt`.}
    flows:
      description: How many long flows may share a port, such as `2..40`. Policies are analyzed over this range, or for 2 to 10.
      anyOf:
        - {type: [string, integer], minimum: 1, pattern: '^\s*[0-9]'}
        - type: object
          additionalProperties: false
          required: [max]
          properties:
            min:
              description: The fewest.
              anyOf: [{type: integer, minimum: 1}, {$ref: "#/definitions/digits"}]
            max:
              description: The most.
              anyOf: [{type: integer, minimum: 1}, {$ref: "#/definitions/digits"}]
    packet_size:
      $ref: "#/definitions/size"
      description: The IP packet, 68 to 9216 B. The default is 1500 B.
    forwarding:
      description: How packets get from one switch to another. The default is bridged.
      anyOf:
        - {enum: [bridged, routed]}
        - {type: string, pattern: "^([bB][rR][iI][dD][gG]|[rR][oO][uU][tT])[eE][dD]$"}
    switches:
      description: The switches.
      anyOf:
        - {type: array, minItems: 1, items: {$ref: "#/definitions/switch"}}
        - {$ref: "#/definitions/switch"}
    hosts:
      description: The hosts.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/host"}}
        - {$ref: "#/definitions/host"}
switch:
  type: object
  additionalProperties: false
  required: [name, address, target]
  properties:
    name: {$ref: "#/definitions/name", description: Unique among switches and hosts.}
    address: {$ref: "#/definitions/address", description: "The P4Runtime server, as HOST:PORT."}
    device_id:
      description: The P4Runtime device. The default is 0, and 1 on a Tofino.
      anyOf: [{type: integer, minimum: 0}, {$ref: "#/definitions/digits"}]
    target:
      description: The kind of switch.
      anyOf:
        - {enum: [embedded, bmv2, tofino, tofino2]}
        - {type: string, pattern: "^([eE][mM][bB][eE][dD]{2}[eE][dD]|[bB][mM][vV]2|[tT][oO][fF][iI][nN][oO]2?)$"}
    thrift: {$ref: "#/definitions/address", description: Where bmv2 takes rates and buffers.}
    device_config:
      $ref: "#/definitions/path"
      description: The compiled program that a Tofino is given. A relative path starts at this file's folder.
    netns: {$ref: "#/definitions/path", description: The network namespace from which to dial.}
    tls:
      description: PEM files for P4Runtime over TLS. A relative path starts at this file's folder.
      type: object
      additionalProperties: false
      required: [ca]
      dependencies: {cert: [key], key: [cert]}
      properties:
        ca: {$ref: "#/definitions/path", description: The authority that signed the switch's certificate.}
        cert: {$ref: "#/definitions/path", description: The controller's certificate.}
        key: {$ref: "#/definitions/path", description: The key of `cert`.}
        name:
          description: The name that the switch's certificate must carry. The default is the host in `address`.
          type: string
    mac:
      $ref: "#/definitions/mac"
      description: The source of its notifications, and its router. The default is made from its name.
    pipeline:
      description: Who pushes its program and fills its forwarding tables. The default is quench.
      anyOf:
        - {enum: [quench, external]}
        - {type: string, pattern: "^([qQ][uU][eE][nN][cC][hH]|[eE][xX][tT][eE][rR][nN][aA][lL])$"}
    ports:
      description: The ports.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/port"}}
        - {$ref: "#/definitions/port"}
port:
  type: object
  additionalProperties: false
  required: [id]
  properties:
    id:
      description: The number of the port. On a Tofino it is the device port.
      anyOf: [{type: integer, minimum: 0, maximum: 510}, {$ref: "#/definitions/digits"}]
    name: {$ref: "#/definitions/name", description: A name for rules to use. It cannot be a number.}
    rate: {$ref: "#/definitions/rate", description: A port with no rate has no queue.}
    buffer: {$ref: "#/definitions/queue", description: "Up to 524287 packets. The default is 64, and on a Tofino all that it can count."}
    delay: {$ref: "#/definitions/time", description: "The delay of its link, one way. It may be written at one end or at both."}
    peer:
      description: A host, or SWITCH:PORT. A link may be written at one end or at both.
      type: [string, number, boolean]
    trusted:
      description: Lets QCN notifications in, though the peer is not a switch of this fabric.
      anyOf:
        - {type: boolean}
        - {type: string, pattern: "^([tT][rR][uU]|[fF][aA][lL][sS])[eE]$"}
host:
  type: object
  additionalProperties: false
  required: [name, mac]
  properties:
    name: {$ref: "#/definitions/name", description: The name that its agent is given.}
    mac: {$ref: "#/definitions/mac", description: The address of its interface.}
    ip:
      description: One IPv4 or IPv6 address or a list of them, with or without a prefix length.
      anyOf: [{type: string}, {type: array, minItems: 1, items: {type: string}}]
    subnets:
      description: The prefixes behind this host, such as those of its containers. A routed fabric sends them to it.
      anyOf: [{type: string}, {type: [array, "null"], items: {type: string}}]
