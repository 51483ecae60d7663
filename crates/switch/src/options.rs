//! The settings that a switch keeps for as long as it runs, whatever its program.

use quench_dataplane::{DROP_PORT, LAST_PORT, Program, Switch};
use quench_units::QueueId;
use std::hash::BuildHasher;
use tonic::Status;

/// The flags that bmv2 takes after `--`.
#[derive(Debug, Clone, Copy)]
pub struct SwitchOptions {
    /// The port for packet-in and packet-out.
    pub cpu_port: Option<u16>,
    pub drop_port: u16,
    /// The last of each port's queues.
    pub highest_queue: QueueId,
}

impl Default for SwitchOptions {
    fn default() -> Self {
        Self { cpu_port: None, drop_port: DROP_PORT, highest_queue: QueueId::HIGHEST }
    }
}

impl SwitchOptions {
    /// Makes a switch that runs `program`, with a random seed for its `random` extern.
    pub(crate) fn switch(&self, program: Option<Program>) -> Switch {
        let mut switch = Switch::default();
        switch.limit_queues(self.highest_queue);
        if let Some(program) = program {
            switch.load(program, std::hash::RandomState::new().hash_one(()));
        }
        switch
    }

    /// Returns `number` if a packet can be sent to that port.
    pub(crate) fn port(&self, number: u32) -> Result<u16, Status> {
        let port = u16::try_from(number).ok().filter(|port| *port <= LAST_PORT);
        port.filter(|port| *port != self.drop_port).ok_or_else(|| {
            Status::invalid_argument(format!(
                "there can be no port {number}: ports are 0 to {LAST_PORT}, without the drop port {}",
                self.drop_port
            ))
        })
    }
}
