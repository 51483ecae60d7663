//! What a table's keys and actions are, and how their values lie in words.

use num_bigint::BigUint;

use crate::code::mask;
use crate::formula::{from_words, ones};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Exact,
    Lpm,
    Ternary,
    Optional,
    Range,
}

/// One of up to 64 bits lies within a word. A wider one has its words to itself.
#[derive(Debug)]
pub struct Field {
    pub name: String,
    pub kind: Kind,
    pub bits: u32,
    /// Where the program masks the field, the bits that count.
    pub significant: Option<BigUint>,
    /// The place of its lowest bit.
    pub word: usize,
    pub shift: u8,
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

#[derive(Debug)]
pub struct Shape {
    pub name: String,
    pub capacity: usize,
    pub fields: Vec<Field>,
    pub key_words: usize,
    /// The positions of the fields that match a range.
    pub ranges: Vec<usize>,
    pub actions: Vec<Action>,
    pub default: Call,
    pub fixed_default: bool,
    pub has_counters: bool,
    /// If its entries have meters, whether those count bytes.
    pub meters_bytes: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Match {
    Masked { value: BigUint, mask: BigUint },
    Between(u64, u64),
}

/// What an entry matches: one for each field, within that field's bits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    pub matches: Vec<Match>,
    /// The higher one wins. It is 0 in a table without priorities.
    pub priority: u32,
}

/// The position of one of a table's actions, and a value for each of its parameters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Call {
    pub action: usize,
    pub arguments: Vec<BigUint>,
}

impl Field {
    pub fn all_bits(&self) -> BigUint {
        ones(self.bits).into_parts().1
    }

    pub fn exactly(&self, value: BigUint) -> Match {
        Match::Masked { value, mask: self.all_bits() }
    }

    pub fn prefix(&self, value: BigUint, length: u32) -> Match {
        Match::Masked { value, mask: ones(length).into_parts().1 << (self.bits - length) }
    }

    pub fn anything(&self) -> Match {
        match self.kind {
            Kind::Range => Match::Between(0, mask(self.bits)),
            _ => self.prefix(BigUint::ZERO, 0),
        }
    }

    /// Its value, or the low 64 bits of it.
    pub fn narrow(&self, words: &[u64]) -> u64 {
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
    pub fn words(&self) -> usize {
        self.bits.div_ceil(64) as usize
    }
}

impl Action {
    pub fn words(&self) -> usize {
        self.parameters.iter().map(Parameter::words).sum()
    }

    pub fn pack(&self, arguments: &[BigUint], words: &mut [u64]) {
        let digits = self.parameters.iter().zip(arguments).flat_map(|(parameter, value)| {
            value.iter_u64_digits().chain(std::iter::repeat(0)).take(parameter.words())
        });
        words.iter_mut().zip(digits).for_each(|(word, digit)| *word = digit);
    }

    pub fn unpack(&self, mut words: &[u64]) -> Vec<BigUint> {
        let value = |parameter: &Parameter| {
            from_words(words.split_off(..parameter.words()).unwrap_or_default().iter().copied())
        };
        self.parameters.iter().map(value).collect()
    }
}

impl Shape {
    pub fn has_priorities(&self) -> bool {
        self.fields.iter().any(|field| !matches!(field.kind, Kind::Exact | Kind::Lpm))
    }

    /// The words of the value and then the ends of the ranges, and the words of the mask.
    pub fn pack(&self, key: &Key) -> (Vec<u64>, Vec<u64>) {
        let (mut words, mut masks) = (vec![0; self.key_words], vec![0; self.key_words]);
        for (field, matched) in self.fields.iter().zip(&key.matches) {
            match matched {
                Match::Masked { value, mask } => {
                    let value = value & mask & field.significant.as_ref().unwrap_or(mask);
                    field.put(&value, &mut words);
                    field.put(mask, &mut masks);
                }
                Match::Between(low, high) => words.extend([low, high]),
            }
        }
        (words, masks)
    }

    pub fn unpack(&self, words: &[u64], masks: &[u64], priority: u32) -> Key {
        let mut ends = words[self.key_words..].iter().copied();
        let matched = |field: &Field| match field.kind {
            Kind::Range => Match::Between(ends.next().unwrap_or(0), ends.next().unwrap_or(0)),
            _ => Match::Masked { value: field.get(words), mask: field.get(masks) },
        };
        Key { matches: self.fields.iter().map(matched).collect(), priority }
    }
}
