//! Match-action tables.

use foldhash::HashMap;

use crate::program::code::{Label, Slot};

/// A key field or an action parameter.
#[derive(Debug)]
pub struct Input {
    pub name: String,
    pub slot: Slot,
    pub bits: u32,
}

#[derive(Debug)]
pub struct Action {
    pub name: String,
    pub parameters: Vec<Input>,
    pub code: Label,
}

/// One of a table's actions, with a value for each of its parameters.
#[derive(Debug, Clone)]
pub struct Call {
    pub action: usize,
    pub arguments: Box<[u64]>,
}

#[derive(Debug)]
pub struct Table {
    pub name: String,
    pub capacity: usize,
    pub keys: Vec<Input>,
    pub actions: Vec<Action>,
    /// Set to whether the last lookup found an entry.
    pub hit: Slot,
    pub entries: HashMap<Box<[u64]>, Call>,
    pub default: Call,
    pub initial_default: Call,
    pub fixed_default: bool,
}

impl Table {
    /// Looks up the key in `slots`, puts the arguments there, and gives the action's address.
    /// `key` is room to work in.
    pub fn apply(&self, slots: &mut [u64], key: &mut Vec<u64>) -> Label {
        key.clear();
        key.extend(self.keys.iter().map(|field| slots[field.slot as usize]));
        let entry = self.entries.get(key.as_slice());
        slots[self.hit as usize] = entry.is_some().into();
        let call = entry.unwrap_or(&self.default);
        let action = &self.actions[call.action];
        for (parameter, value) in action.parameters.iter().zip(&call.arguments) {
            slots[parameter.slot as usize] = *value;
        }
        action.code
    }
}
