//! What the three kinds of file share: encodings, YAML and limits.

use quench_policy::Policy;
use quench_scenario::Scenario;
use quench_yaml::{Problem, Problems, Source};
use serde_json::{Value, json};

const POLICY: &str = include_str!("../../../../examples/policies/dctcp.yaml");
const FABRIC: &str = include_str!("../../../../examples/fabric.yaml");
const SCENARIO: &str = include_str!("../../../../examples/dctcp.yaml");

fn policy(source: &Source) -> Result<Value, Problems> {
    Ok(json!(Policy::parse(source)?))
}

fn fabric(source: &Source) -> Result<Value, Problems> {
    Ok(json!(quench_targets::read_fabric(source)?))
}

fn scenario(source: &Source) -> Result<Value, Problems> {
    Ok(json!(Scenario::parse(source, &|name| Ok(Source::new(name, POLICY)))?))
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// The only problem of a policy.
fn problem(bytes: impl AsRef<[u8]>) -> Problem {
    let source = Source::decode("p.yaml", bytes.as_ref()).map_err(Problems::from);
    let problems = source.and_then(|source| policy(&source)).unwrap_err();
    assert_eq!(problems.len(), 1, "{problems}");
    problems[0].clone()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    type Reader = fn(&Source) -> Result<Value, Problems>;
    for (text, read) in [(POLICY, policy as Reader), (FABRIC, fabric), (SCENARIO, scenario)] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let data: Value = serde_saphyr::from_str(text).unwrap();
        let forms = [
            ("BOM and CRLF", windows.clone().into_bytes()),
            ("CR", text.replace('\n', "\r").into()),
            ("UTF-16LE", utf16(&windows, u16::to_le_bytes)),
            ("UTF-16BE", utf16(&windows, u16::to_be_bytes)),
            ("markers", format!("%YAML 1.2\n---\n{text}...\n").into()),
            ("empty documents", format!("---\n# Ours.\n---\n{text}---\n").into()),
            ("long comments", text.replace(":\n", &format!(":\n{}", "# No.\n".repeat(50))).into()),
            ("no-break spaces", text.replace(' ', "\u{a0}").into()),
            ("other spaces", text.replace(": ", ":\u{2003}\u{200b}").into()),
            ("quoted numbers", text.replace(": 1\n", ": '1'\n").replace(": 4,", ": \"4\",").into()),
            ("tags", text.replace("version: 1", "!!str version: !!int 1").into()),
            ("JSON", data.to_string().into()),
            ("JSON with tabs", format!("{data:#}").replace("  ", "\t").into()),
            (
                "JSON with escapes",
                data.to_string().replace('/', "\\/").replace(' ', "\\u00a0").into(),
            ),
        ];
        let expected = read(&Source::new("clean", text)).unwrap();
        for (name, bytes) in forms {
            assert_eq!(read(&Source::decode(name, &bytes).unwrap()), Ok(expected.clone()));
        }
    }
}

#[test]
fn utf16_without_a_byte_order_mark_is_refused_with_the_cause_and_the_fix() {
    for text in ["version: 1", "version: 1 # 80 µs"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let Problem { cause, fix, .. } = problem(utf16(text, order));
            assert!(cause.contains("UTF-16") && cause.contains("byte order mark"), "{cause}");
            assert!(fix.starts_with("save the file as UTF-8"), "{fix}");
        }
    }
}

#[test]
fn a_mapping_wins_over_what_it_merges_and_an_earlier_merge_over_a_later_one() {
    let text = "version: 1
profiles:
  a: &a {ecn: {k: &k 1 pkt}, sender: reno}
  b: &b {ecn: {k: 2 pkt}, sender: cubic, qcn: {qeq: *k}}
  c: {sender: dctcp, <<: [*a, *b]}";
    let c = &policy(&Source::new("p.yaml", text)).unwrap()["profiles"]["c"];
    let values = [&c["sender"]["algorithm"], &c["ecn"]["min"], &c["qcn"]["qeq"]];
    assert_eq!(values, ["dctcp", "1 pkt", "1 pkt"]);
}

#[test]
fn a_name_stays_as_written_whatever_yaml_would_make_of_it() {
    let text = "version: 1\nprofiles: {007: , 1.10: , no: , 'null': , 1e3: }";
    let policy = Policy::parse(&Source::new("p.yaml", text)).unwrap();
    assert!(policy.profiles.keys().eq(["007", "1.10", "1e3", "no", "null"]));
}

#[test]
fn a_pasted_space_in_a_name_reads_the_same_when_json_escapes_it() {
    let text = r#"{"version": 1, "profiles": {"a\u00a0b\u200b": {}}, "apply": {"profile": "a b"}}"#;
    assert!(Policy::parse(&Source::new("p.json", text)).unwrap().profiles.keys().eq(["a b"]));
}

#[test]
fn what_is_not_yaml_has_its_place_and_its_fix() {
    let cases: [(&[u8], _, _); 12] = [
        (b"version: 1\r\n# 80 \xb5s", (2, 6), "save the file as UTF-8"),
        (b"\xff\xfea\0\n\0\0\xd8", (2, 1), "save the file as UTF-8"),
        (b"version: 1\n\0apply: 3", (2, 1), "remove it"),
        (b"version: 1\n---\nversion: 1", (3, 1), "keep one"),
        (b"version: *one", (1, 10), "`&NAME`"),
        (b"apply: &a [*a]", (1, 12), "after the anchor"),
        (b"<<: 3", (1, 5), "`<<: *NAME`"),
        (b"profiles: !include p.yaml", (1, 20), "remove it"),
        (b"```yaml\nversion: 1\n```", (1, 1), "a comment with `#`"),
        (b"{\n// Ours.\n\"version\": 1,\n/* No. */ \"a\": [}", (2, 1), "a comment with `#`"),
        (b"version: '1", (1, 10), "close the quote"),
        (b"apply: [{profile: p}", (1, 8), "close each bracket"),
    ];
    for (bytes, location, fix) in cases {
        let problem = problem(bytes);
        assert_eq!((problem.location.line, problem.location.column), location, "{problem}");
        assert!(problem.fix.contains(fix), "{problem}");
    }
}

#[test]
fn nesting_stops_at_32_levels_with_or_without_aliases() {
    let nested = |levels, core| format!("{}{core}{}", "[".repeat(levels), "]".repeat(levels));
    let aliased = |levels| format!("- &a {}\n- {}", nested(16, ""), nested(levels, "*a"));
    for text in [nested(32, ""), aliased(15)] {
        assert!(problem(text).cause.contains("must hold keys"));
    }
    for text in [nested(33, ""), aliased(16), "[".repeat(100_000), "- ".repeat(100_000)] {
        assert!(problem(text).cause.contains("limit of 32 levels"));
    }
}

#[test]
fn aliases_are_refused_where_they_pass_a_limit() {
    let bomb = |seed: &str| {
        let line = |n| format!("- &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(10));
        problem(format!("- &a0 {seed}\n{}", (1..30).map(line).collect::<String>()))
    };
    // Line 7 holds 1,111,111 values and the lines before it 123,456. One more copy is too many.
    let values = bomb("x");
    assert_eq!((values.location.line, values.location.column), (8, 8));
    assert!(values.cause.contains("2000000 values"), "{values}");
    // Five lines hold 11,111 copies of 1000 bytes, and each alias on the next 10,000 more.
    let bytes = bomb(&"x".repeat(1000));
    assert_eq!((bytes.location.line, bytes.location.column), (6, 8));
    assert!(bytes.cause.contains("16 MiB"), "{bytes}");
}

#[test]
fn a_file_or_a_value_that_is_too_large_is_refused() {
    assert!(problem(vec![b' '; (16 << 20) + 1]).cause.contains("larger than 16 MiB"));
    assert!(problem("x".repeat(4096)).cause.contains("must hold keys"));
    assert!(problem("x".repeat(4097)).cause.contains("4096 bytes"));
    let profiles: String = (0..=100_000).map(|n| format!("{n},")).collect();
    let text = format!("version: 1\nprofiles: {{{profiles}}}\napply: {{profile: 7}}");
    assert!(problem(text).cause.contains("more than 100000 profiles"));
}
