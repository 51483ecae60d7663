//! Interprets the messages about links.

use std::fmt;

use crate::v1::{Link, LinkStatus, PortFault};

impl Link {
    /// Whether the link is down, or is held down after a failure.
    pub fn has_failed(&self) -> bool {
        ["down", "recovering"].contains(&&*self.state)
    }
}

impl LinkStatus {
    /// Counts the links that are known to work.
    pub fn up(&self) -> usize {
        let others = self.exceptions.iter().filter(|link| link.state != "up").count();
        (self.total as usize).saturating_sub(others)
    }
}

impl fmt::Display for PortFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}; {}", self.switch, self.problem, self.fix)
    }
}
