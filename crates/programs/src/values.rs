//! Reads the values and the matches of table entries.

use std::net::IpAddr;

use num_bigint::{BigInt, BigUint, Sign};
use quench_dataplane::table::{Match, MatchField, MatchKind};
use quench_units::ethernet::Mac;
use quench_yaml::document::Item;
use quench_yaml::printable;

/// Reads a number, a MAC address or an IP address, which may stand alone in a list.
pub fn number(item: Item<'_>, bits: u32) -> Option<BigUint> {
    let item = if let [only] = item.items()[..] { only } else { item };
    let text = item.text()?;
    let address = |ip| match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits().into(),
    };
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |digits| (digits, 16));
    let value = BigInt::parse_bytes(digits.as_bytes(), radix)
        .or_else(|| text.parse().ok().map(address))
        .or_else(|| Some(text.parse::<Mac>().ok()?.to_bits().into()));
    let shown = printable(text, 60);
    let Some(value) = value else {
        return item.refuse(
            format!("`{shown}` is not a value"),
            "write a number, a MAC address or an IP address",
        );
    };
    let count = BigInt::from(1) << bits;
    if value >= count || &value * 2 < -&count {
        return item.refuse(
            format!("`{shown}` does not fit in {bits} bits"),
            "check it against the program",
        );
    }
    Some(if value.sign() == Sign::Minus { value + count } else { value }.into_parts().1)
}

pub fn field_match(item: Item<'_>, field: &MatchField) -> Option<Match> {
    let read = |item| number(item, field.bits);
    let pair = |example: &str| match item.items()[..] {
        [first, second] => Some((first, second)),
        _ => item.refuse(
            format!("`{}` needs two values", field.name),
            format!("write them as {example}"),
        ),
    };
    let found = match field.kind {
        MatchKind::Exact | MatchKind::Optional => field.exact_match(read(item)?),
        MatchKind::Lpm => {
            let (value, length) = pair("[VALUE, PREFIX_LENGTH]")?;
            field.prefix(read(value)?, length.integer(0..=field.bits)?)
        }
        MatchKind::Ternary => {
            let (value, mask) = pair("[VALUE, MASK]")?;
            Match::Masked { value: read(value)?, mask: read(mask)? }
        }
        MatchKind::Range => {
            let (low, high) = pair("[LOW, HIGH]")?;
            Match::Range(read(low)?.try_into().ok()?, read(high)?.try_into().ok()?)
        }
    };
    match &found {
        Match::Masked { value, mask } if value & mask != *value => {
            item.refuse("this value has bits outside its prefix or mask", "set those bits to 0")
        }
        Match::Range(low, high) if low > high => {
            item.refuse("this range falls", "write the lower end first")
        }
        _ => Some(found),
    }
}
