//! The match fields and actions of a table, and how their values are packed into words.

use num_bigint::BigUint;

use crate::action_profile::Reference;
use crate::bigint::{from_words, ones};
use crate::ir::mask;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MatchKind {
    Exact,
    Lpm,
    Ternary,
    Optional,
    Range,
}

/// One field of a table's key. A field of up to 64 bits lies within one key word, and a wider one
/// has its words to itself.
#[derive(Debug)]
pub struct MatchField {
    /// Older compilers leave the name empty.
    pub name: String,
    pub kind: MatchKind,
    pub bits: u32,
    /// The mask that the program applies to the field, if it has one.
    pub(crate) key_mask: Option<BigUint>,
    /// The key word that holds the field's lowest bit. `shift` is that bit's position in the word.
    pub(crate) word: usize,
    pub(crate) shift: u8,
}

#[derive(Debug)]
pub struct Parameter {
    pub name: String,
    pub bits: u32,
}

#[derive(Debug)]
pub struct Action {
    pub name: String,
    pub parameters: Vec<Parameter>,
}

/// What the program declares about a table.
#[derive(Debug)]
pub struct TableSchema {
    pub name: String,
    pub capacity: usize,
    pub fields: Vec<MatchField>,
    pub(crate) key_words: usize,
    /// The indices of the fields with a range match.
    pub(crate) ranges: Vec<usize>,
    pub actions: Vec<Action>,
    /// For an indirect table, the index of its action profile.
    pub profile: Option<usize>,
    pub default: TableAction,
    pub has_const_default: bool,
    pub has_idle_timeout: bool,
    pub has_direct_counter: bool,
    /// `None` if the table has no direct meter, and otherwise whether that meter counts bytes.
    pub meter_counts_bytes: Option<bool>,
}

/// What an entry matches in one field. Every kind except a range is a value with a mask.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Match {
    Masked { value: BigUint, mask: BigUint },
    Range(u64, u64),
}

/// The key of an entry. It has one match for each field, and each must fit that field's width.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    pub matches: Vec<Match>,
    /// The higher priority wins. It is 0 in a table without priorities.
    pub priority: u32,
}

/// An action with its arguments: the index among the actions of the table or the profile, and a
/// value for each parameter.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ActionCall {
    pub action: usize,
    pub arguments: Vec<BigUint>,
}

/// What an entry does to a packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TableAction {
    /// This is the default of a table that declares none.
    Nothing,
    Direct(ActionCall),
    /// The table's action profile has the action.
    Indirect(Reference),
}

impl MatchField {
    pub(crate) fn all_bits(&self) -> BigUint {
        ones(self.bits).into_parts().1
    }

    /// Returns the match for exactly `value`.
    pub fn exact_match(&self, value: BigUint) -> Match {
        Match::Masked { value, mask: self.all_bits() }
    }

    /// Returns the match for the first `length` bits of `value`.
    pub fn prefix(&self, value: BigUint, length: u32) -> Match {
        Match::Masked { value, mask: ones(length).into_parts().1 << (self.bits - length) }
    }

    /// Returns the match for every value.
    pub fn wildcard(&self) -> Match {
        match self.kind {
            MatchKind::Range => Match::Range(0, mask(self.bits)),
            _ => self.prefix(BigUint::ZERO, 0),
        }
    }

    /// Returns the low 64 bits of the field's value in a packed key.
    pub(crate) fn low_word(&self, words: &[u64]) -> u64 {
        words[self.word] >> self.shift & mask(self.bits)
    }

    fn get(&self, words: &[u64]) -> BigUint {
        let own = &words[self.word..][..self.bits.div_ceil(64) as usize];
        from_words(own.iter().copied()) >> self.shift & self.all_bits()
    }

    fn put(&self, value: &BigUint, words: &mut [u64]) {
        let places = words[self.word..].iter_mut().zip(value.iter_u64_digits());
        places.for_each(|(word, digit)| *word |= digit << self.shift);
    }
}

impl Parameter {
    pub(crate) fn words(&self) -> usize {
        self.bits.div_ceil(64) as usize
    }
}

impl Action {
    pub(crate) fn words(&self) -> usize {
        self.parameters.iter().map(Parameter::words).sum()
    }

    pub(crate) fn pack(&self, arguments: &[BigUint], words: &mut [u64]) {
        let digits = self.parameters.iter().zip(arguments).flat_map(|(parameter, value)| {
            value.iter_u64_digits().chain(std::iter::repeat(0)).take(parameter.words())
        });
        words.iter_mut().zip(digits).for_each(|(word, digit)| *word = digit);
    }

    pub(crate) fn unpack(&self, mut words: &[u64]) -> Vec<BigUint> {
        let value = |parameter: &Parameter| {
            from_words(words.split_off(..parameter.words()).unwrap_or_default().iter().copied())
        };
        self.parameters.iter().map(value).collect()
    }
}

impl TableSchema {
    /// Returns the number of words that the arguments of any entry fit in.
    pub(crate) fn argument_words(&self) -> usize {
        let reference = self.profile.map(|_| 1);
        self.actions.iter().map(Action::words).chain(reference).max().unwrap_or(0)
    }

    pub(crate) fn has_direct_resources(&self) -> bool {
        self.has_direct_counter || self.meter_counts_bytes.is_some() || self.has_idle_timeout
    }

    /// Returns whether entries need a priority, as they do with a ternary, optional or range field.
    pub fn has_priorities(&self) -> bool {
        self.fields.iter().any(|field| !matches!(field.kind, MatchKind::Exact | MatchKind::Lpm))
    }

    /// Packs a key. Returns the value's words followed by the ends of the ranges, and the mask's
    /// words.
    pub(crate) fn pack(&self, key: &Key) -> (Vec<u64>, Vec<u64>) {
        let (mut words, mut masks) = (vec![0; self.key_words], vec![0; self.key_words]);
        for (field, field_match) in self.fields.iter().zip(&key.matches) {
            match field_match {
                Match::Masked { value, mask } => {
                    let value = value & mask & field.key_mask.as_ref().unwrap_or(mask);
                    field.put(&value, &mut words);
                    field.put(mask, &mut masks);
                }
                Match::Range(low, high) => words.extend([low, high]),
            }
        }
        (words, masks)
    }

    pub(crate) fn unpack(&self, words: &[u64], masks: &[u64], priority: u32) -> Key {
        let mut ends = words[self.key_words..].iter().copied();
        let field_match = |field: &MatchField| match field.kind {
            MatchKind::Range => Match::Range(ends.next().unwrap_or(0), ends.next().unwrap_or(0)),
            _ => Match::Masked { value: field.get(words), mask: field.get(masks) },
        };
        Key { matches: self.fields.iter().map(field_match).collect(), priority }
    }
}
