# The spellings of the values that the three JSON Schemas share. The keys are declared in Rust, beside
# their readers, and refer to these definitions by name.
# After a change to either, run `make reference`.
#
# A schema checks keys and kinds of value. `quench policy check` also checks units, ranges and names.

version:
  description: The version of the file format.
  enum: [1, "1"]
digits:
  description: A whole number in quotes.
  type: string
  pattern: '^\s*(\+?[0-9]+(\.0)?|0x[0-9a-fA-F]+)\s*$'
boolean:
  anyOf:
    - {type: boolean}
    - {type: string, pattern: "^([tT][rR][uU]|[fF][aA][lL][sS])[eE]$"}
name:
  type: [string, number, boolean]
  minLength: 1
  maxLength: 64
names:
  anyOf:
    - {$ref: "#/definitions/name"}
    - {type: string, pattern: ","}
    - {type: array, minItems: 1, items: {$ref: "#/definitions/name"}}
path:
  type: string
  minLength: 1
address:
  type: string
  pattern: '.:[0-9]+\s*$'
  examples: ["127.0.0.1:9559", "[fd00::1]:9559"]
mac:
  type: [string, number]
  examples: ["02:00:00:00:00:09", "0200.0000.0009"]
rate:
  type: string
  pattern: '^\s*\+?[0-9._].*([bB]|[gG][eE])'
  examples: [100 Mb/s, 10Gbps, 10gbit, 25GbE, 10GE]
size:
  type: string
  pattern: '^\s*\+?[0-9._].*[bB]'
  examples: [1500 B, 4 KiB]
time:
  anyOf:
    - {type: string, pattern: '^\s*\+?[0-9._].*[a-zA-Z]\s*$'}
    - {enum: [0, "0"]}
  examples: [200 us, 2 ms]
queue:
  type: string
  pattern: '^\s*\+?[0-9._].*[a-zA-Z)]\s*$'
  examples: [20 pkt, 30 KB, 2 ms]
fraction:
  type: [string, number]
  minimum: 0
  pattern: '^\s*\+?[0-9._½¼⅛]'
  examples: [1/16, 6.25%, 0.0625, 2^-4]
dscp:
  anyOf:
    - {type: integer, minimum: 0, maximum: 63}
    - {$ref: "#/definitions/digits"}
    - {type: string, pattern: "^([eE][fF]|[cC][sS][0-7]|[aA][fF][1-4][1-3])$"}
  examples: [26, ef, af31, cs3]
dscps:
  description: DSCPs and ranges of them with commas between, `all`, or `all but` some.
  type: string
  pattern: '[,–]|.-|\.\.| to |^[aA][lL][lL]( |$)'
  examples: [24-31, "24,26", all, all but 46]
