//! A parser's value set, which the control plane fills with the keys that match a `select` case.

use num_bigint::BigUint;

#[derive(Debug, Clone)]
pub struct ValueSet {
    pub name: String,
    /// The width of a member, which is the concatenation of its fields.
    pub bits: u32,
    pub members: Vec<BigUint>,
}

impl ValueSet {
    /// Tells whether a member equals a key in the bits of a mask. `words` has a word of each, least
    /// significant first.
    pub(crate) fn matches(&self, words: impl Iterator<Item = (u64, u64)> + Clone) -> bool {
        self.members.iter().any(|member| {
            let digits = member.iter_u64_digits().chain(std::iter::repeat(0));
            words.clone().zip(digits).all(|((key, mask), digit)| (key ^ digit) & mask == 0)
        })
    }
}
