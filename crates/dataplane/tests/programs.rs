//! Tests the compiler and the switch on small programs. `bmv2-tests/` tests Quench's own program.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_dataplane::{Program, Switch};
use quench_targets::v1model::PROGRAM;
use quench_units::{Packets, Rate, Time};
use serde_json::{Value, json};

/// The name, width and signedness of each field of the test programs' only header.
const FIELDS: [(&str, u32, bool); 4] =
    [("a", 3, false), ("b", 13, true), ("c", 32, false), ("out", 64, false)];

fn field(header: &str, name: &str) -> Value {
    json!({"type": "field", "value": [header, name]})
}

fn constant(value: i128) -> Value {
    json!({"type": "hexstr", "value": format!("{}0x{:x}", if value < 0 { "-" } else { "" }, value.abs())})
}

fn operation(op: &str, left: Value, right: Value) -> Value {
    json!({"type": "expression", "value": {"op": op, "left": left, "right": right}})
}

/// Builds a program that parses the header, runs `statements` in ingress, and sends to port 0.
fn program(statements: Value) -> Value {
    static QUENCH_PROGRAM: LazyLock<Value> =
        LazyLock::new(|| serde_json::from_str(PROGRAM).unwrap());
    let types = QUENCH_PROGRAM["header_types"].as_array().unwrap();
    let standard = types.iter().find(|kind| kind["name"] == "standard_metadata").unwrap();
    json!({
        "header_types": [standard, {"name": "h_t", "fields": FIELDS}],
        "headers": [
            {"name": "standard_metadata", "header_type": "standard_metadata", "metadata": true},
            {"name": "h", "header_type": "h_t", "metadata": false},
        ],
        "parsers": [{"name": "parser", "init_state": "start", "parse_states": [{
            "name": "start", "transition_key": [], "transitions": [{"next_state": null}],
            "parser_ops": [{"op": "extract", "parameters": [{"type": "regular", "value": "h"}]}],
        }]}],
        "deparsers": [{"name": "deparser", "order": ["h"]}],
        "actions": [{"name": "act", "id": 0, "runtime_data": [], "primitives": statements}],
        "pipelines": [
            {"name": "ingress", "init_table": "t", "conditionals": [], "tables": [{
                "name": "t", "type": "simple", "key": [], "max_size": 1, "action_ids": [0],
                "next_tables": {"act": null}, "default_entry": {"action_id": 0},
            }]},
            {"name": "egress", "conditionals": [], "tables": []},
        ],
    })
}

fn assignment_program(value: Value) -> Value {
    program(json!([{"op": "assign", "parameters": [field("h", "out"), value]}]))
}

fn load(program: &Value) -> anyhow::Result<Switch> {
    let mut switch = Switch::default();
    switch.load(Program::compile(program.to_string().as_bytes())?, 1);
    Ok(switch)
}

#[test]
fn unsupported_constructs_are_rejected_by_name() {
    let edited = |pointer: &str, value: Value| {
        let mut program = program(json!([]));
        let (parent, key) = pointer.rsplit_once('/').unwrap();
        program.pointer_mut(parent).unwrap()[key] = value;
        program
    };
    let key = json!([{"match_type": "nearest", "target": ["h", "c"]}]);
    let cases = [
        (edited("/extern_instances", json!([{"name": "e"}])), "extern instances, such as \"e\""),
        (edited("/pipelines/0/tables/0/key", key), "the match kind `nearest`"),
        (edited("/pipelines/0/tables/0/next_tables/act", json!("t")), "the loop through `t`"),
        (
            edited("/counter_arrays", json!([{"name": "c", "size": 1u64 << 40}])),
            "1 GiB of counters",
        ),
        (program(json!([{"op": "teleport"}])), "`teleport`"),
        (assignment_program(operation("**", field("h", "c"), constant(3))), "the operator `**`"),
    ];
    for (program, construct) in cases {
        let error = format!("{:#}", load(&program).err().expect(construct));
        assert!(error.contains("does not support") && error.contains(construct), "{error}");
    }
}

#[test]
fn a_hash_is_the_crc_of_its_packed_fields_within_its_range() {
    let hash = |algorithm, fields: &[&str], base, size| {
        let calculation = json!({"type": "calculation", "value": "calc"});
        let operands = [field("h", "out"), constant(base), calculation, constant(size)];
        let mut program =
            program(json!([{"op": "modify_field_with_hash_based_offset", "parameters": operands}]));
        let input = Value::from_iter(fields.iter().map(|name| field("h", name)));
        program["calculations"] = json!([{"name": "calc", "algo": algorithm, "input": input}]);
        let (mut switch, mut frame) = (load(&program)?, Vec::new());
        switch.receive(1, b"12345678901234", Time(0));
        switch.depart(&mut frame);
        anyhow::Ok(u64::from_be_bytes(frame[6..].try_into()?))
    };
    // These are zlib's CRCs of "123456", and of 0x20, which is the first three bits of it.
    assert_eq!(hash("crc32", &["a", "b", "c"], 0, 1 << 32).unwrap(), 0x0972_d361);
    assert_eq!(hash("crc32", &["a"], 0, 1 << 32).unwrap(), 0xe96c_cf45);
    assert_eq!(hash("crc32", &["a", "b", "c"], 1000, 256).unwrap(), 1000 + 0x61);
    assert_eq!(hash("crc32", &["a"], 7, 0).unwrap(), 7);
    // 0x3132 + 0x3334 + 0x3536 is 0x999c.
    assert_eq!(hash("csum16", &["a", "b", "c"], 0, 1 << 16).unwrap(), 0x6663);
    let error = format!("{:#}", hash("md5", &["a"], 0, 1).unwrap_err());
    assert!(error.contains("the hash algorithm `md5`"), "{error}");
}

#[test]
fn a_program_that_never_ends_drops_its_packet() {
    let forever = |op, operand| program(json!([{"op": op, "parameters": [constant(operand)]}]));
    let mut recirculating = forever("recirculate", 1);
    let pipelines = recirculating["pipelines"].as_array_mut().unwrap();
    (pipelines[0]["name"], pipelines[1]["name"]) = (json!("egress"), json!("ingress"));
    for program in [forever("_jump", 0), forever("resubmit", 1), recirculating] {
        let mut switch = load(&program).unwrap();
        switch.receive(1, &[0; 20], Time(0));
        while switch.next_departure().is_some() {
            assert_eq!(switch.depart(&mut Vec::new()), None);
        }
        assert_eq!(switch.packet_counts().discarded, 1);
    }
}

#[test]
fn a_parser_that_never_ends_gives_an_error() {
    let mut program = assignment_program(field("standard_metadata", "parser_error"));
    program["errors"] = json!([["NoError", 0], ["PacketTooShort", 1], ["ParserTimeout", 5]]);
    let states = program["parsers"][0]["parse_states"].as_array_mut().unwrap();
    states[0]["transitions"][0]["next_state"] = json!("again");
    states.push(json!({"name": "again", "transition_key": [], "parser_ops": [], "transitions": [{"next_state": "again"}]}));
    let (mut switch, mut frame) = (load(&program).unwrap(), Vec::new());
    switch.receive(1, &[0; 14], Time(0));
    switch.depart(&mut frame);
    assert_eq!(frame[13], 5);
}

#[test]
fn a_port_paces_without_drift_and_tail_drops() {
    let mut switch = load(&program(json!([]))).unwrap();
    switch.set_queue(0, Some(Rate::from_mbps(100_000)), Packets(101));
    for _ in 0..150 {
        switch.receive(1, &[0; 1514], Time(1000));
    }
    let (mut times, mut frame) = (Vec::new(), Vec::new());
    while let Some(time) = switch.next_departure() {
        assert_eq!(switch.depart(&mut frame).map(|left| left.port), Some(0));
        times.push(time.0);
    }
    // A frame takes 121.12 ns.
    assert_eq!((times.len(), times[0], times[1], times[100]), (101, 1000, 1121, 1000 + 12_112));
}

/// An expression that can be written as JSON, and evaluated exactly as long as it fits an `i128`.
#[derive(Debug, Clone)]
enum Expression {
    Field(usize),
    Constant(i128),
    Binary(&'static str, Box<Expression>, Box<Expression>),
    Not(Box<Expression>),
    Choice(Box<[Expression; 3]>),
}

impl Expression {
    fn json(&self) -> Value {
        match self {
            Self::Field(at) => field("h", FIELDS[*at].0),
            Self::Constant(value) => constant(*value),
            Self::Binary(op, a, b) => operation(op, a.json(), b.json()),
            Self::Not(a) => operation("~", Value::Null, a.json()),
            Self::Choice(parts) => {
                let mut choice = operation("?", parts[1].json(), parts[2].json());
                choice["value"]["cond"] = operation("d2b", Value::Null, parts[0].json());
                choice
            }
        }
    }

    fn value(&self, fields: &[i128; 4]) -> Option<i128> {
        Some(match self {
            Self::Field(at) => fields[*at],
            Self::Constant(value) => *value,
            Self::Not(a) => !a.value(fields)?,
            Self::Choice(parts) => {
                parts[if parts[0].value(fields)? != 0 { 1 } else { 2 }].value(fields)?
            }
            Self::Binary(op, a, b) => match (*op, a.value(fields)?, b.value(fields)?) {
                ("+", a, b) => a.checked_add(b)?,
                ("-", a, b) => a.checked_sub(b)?,
                ("*", a, b) => a.checked_mul(b)?,
                ("&", a, b) => a & b,
                ("|", a, b) => a | b,
                ("^", a, b) => a ^ b,
                ("<<", a, b) => a.checked_mul(2i128.checked_pow(b.try_into().ok()?)?)?,
                (">>", a, b) => a >> b.clamp(0, 127),
                ("==", a, b) => (a == b).into(),
                ("<", a, b) => (a < b).into(),
                (">=", a, b) => (a >= b).into(),
                (_, a, bits) => a << (128 - bits) >> (128 - bits),
            },
        })
    }
}

fn expression() -> impl Strategy<Value = Expression> {
    let constants = vec![0, 1, 7, 63, 64, 0xffff, -1, -40, 1 << 63, u64::MAX.into()];
    let leaf = prop_oneof![
        (0..4usize).prop_map(Expression::Field),
        prop::sample::select(constants).prop_map(Expression::Constant),
    ];
    leaf.prop_recursive(4, 12, 2, |inner| {
        let ops = prop::sample::select(vec!["+", "-", "*", "&", "|", "^", "<<", ">>", "==", "<", ">="]);
        let binary = |op, a, b| Expression::Binary(op, Box::new(a), Box::new(b));
        prop_oneof![
            8 => (ops, inner.clone(), inner.clone()).prop_map(move |(op, a, b)| binary(op, a, b)),
            1 => (inner.clone(), 1..=64i128).prop_map(move |(a, bits)| binary("two_comp_mod", a, Expression::Constant(bits))),
            1 => inner.clone().prop_map(|a| Expression::Not(Box::new(a))),
            1 => [inner.clone(), inner.clone(), inner].prop_map(|parts| Expression::Choice(Box::new(parts))),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 600, ..Default::default() })]

    #[test]
    fn compiled_expressions_match_unbounded_arithmetic(
        expression in expression(), a in 0..8u16, b in -4096..4096i16, c: u32, out: u64,
    ) {
        let switch = load(&assignment_program(expression.json()));
        let expected = expression.value(&[a.into(), b.into(), c.into(), out.into()]);
        prop_assume!(switch.is_ok() && expected.is_some());
        let (mut switch, mut frame) = (switch.unwrap(), Vec::new());
        let start = [&(a << 13 | b as u16 & 0x1fff).to_be_bytes()[..], &c.to_be_bytes()].concat();
        switch.receive(1, &[&start, &out.to_be_bytes()[..], b"rest"].concat(), Time(0));
        switch.depart(&mut frame);
        prop_assert_eq!(frame, [&start, &(expected.unwrap() as u64).to_be_bytes()[..], b"rest"].concat());
    }

    #[test]
    fn parsing_and_deparsing_preserve_any_frame(frame in prop::collection::vec(any::<u8>(), 1..40)) {
        let (mut switch, mut sent) = (load(&program(json!([]))).unwrap(), Vec::new());
        switch.receive(1, &frame, Time(0));
        prop_assert_eq!((switch.depart(&mut sent).map(|left| left.port), sent), (Some(0), frame));
    }
}

#[test]
fn a_saturating_difference_of_two_words_stops_at_zero() {
    let difference = operation("-", field("h", "out"), field("h", "c"));
    let mut switch =
        load(&assignment_program(operation("usat_cast", difference, constant(64)))).unwrap();
    for (out, c, expected) in
        [(u64::MAX, 1u32, u64::MAX - 1), (7, 7, 0), (7, u32::MAX, 0), (1 << 63, 8, (1 << 63) - 8)]
    {
        let mut frame = [&[0, 0][..], &c.to_be_bytes(), &out.to_be_bytes()].concat();
        switch.receive(1, &frame, Time(0));
        switch.depart(&mut frame).unwrap();
        assert_eq!(frame[6..], expected.to_be_bytes());
    }
}
