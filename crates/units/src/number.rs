//! Exact decimal numbers.

use num_rational::Ratio;

use super::ParseError;

pub type Number = Ratio<u128>;

const MAX_DIGITS: u32 = 24;

/// Splits `text` into its leading number and the rest. The rest has its white space removed, and
/// its slashes and minus signs turned into ASCII. `example` is a valid value for error messages.
pub fn split(text: &str, example: &str) -> Result<(Number, String), ParseError> {
    let refuse =
        |cause: &str| ParseError::new(format!("`{text}` {cause}"), format!("write {example}"));
    let body = text.trim();
    let body = body.strip_prefix('+').unwrap_or(body);
    if body.starts_with(['-', '−']) {
        return Err(refuse("is negative"));
    }

    let is_digit = |letter: char| letter.is_ascii_digit();
    let mut neighbors = body.split_whitespace().zip(body.split_whitespace().skip(1));
    if neighbors.any(|(left, right)| left.ends_with(is_digit) && right.starts_with(is_digit)) {
        return Err(refuse("has a space inside a number"));
    }

    let end = body.find(|c: char| !c.is_ascii_digit() && !"._".contains(c)).unwrap_or(body.len());
    let (mantissa, rest) = (body[..end].replace('_', ""), &body[end..]);
    if rest.starts_with(',') {
        return Err(ParseError::new(
            format!("the comma in `{text}` could mark decimals or thousands"),
            "write decimals with a point, and leave thousands unmarked",
        ));
    }
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((&mantissa, ""));
    if decimals.contains('.') || whole.len() + decimals.len() == 0 {
        return Err(refuse("does not start with a number"));
    }
    let decimals = decimals.trim_end_matches('0');
    let (exponent, rest) = split_exponent(rest);
    let exponent = exponent.saturating_sub(decimals.len() as i64);

    let digits: Option<u128> = format!("0{whole}{decimals}").parse().ok();
    let scale = u32::try_from(exponent.unsigned_abs()).ok().and_then(|n| 10u128.checked_pow(n));
    let number = digits.zip(scale).and_then(|(digits, scale)| match exponent {
        0.. => digits.checked_mul(scale).map(Number::from),
        _ => Some(Number::new(digits, scale)),
    });
    let limit = 10u128.pow(MAX_DIGITS);
    match number {
        Some(number) if *number.numer() <= limit && *number.denom() <= limit => Ok((
            number,
            rest.split_whitespace().collect::<String>().replace(['⁄', '∕'], "/").replace('−', "-"),
        )),
        _ => Err(refuse(&format!("has more than {MAX_DIGITS} digits"))),
    }
}

fn split_exponent(text: &str) -> (i64, &str) {
    let exponent = text.strip_prefix(['e', 'E']).and_then(|signed| {
        let digits = signed.strip_prefix(['+', '-']).unwrap_or(signed);
        let rest = digits.trim_start_matches(|c: char| c.is_ascii_digit());
        Some((signed[..signed.len() - rest.len()].parse().ok()?, rest))
    });
    exponent.unwrap_or((0, text))
}

/// Formats `value / scale` as an exact decimal. `scale` must be a power of ten.
pub fn decimal(value: u128, scale: u128) -> String {
    let places = scale.ilog10() as usize;
    let text = format!("{}.{:0places$}", value / scale, value % scale);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}
