//! Runs scripts in STF, the format of p4c's packet tests. A script adds table entries, injects
//! packets, and lists the packets that must come out.

mod entries;

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use quench_units::{Packets, Time};

use crate::{DROP_PORT, Program, Switch};

/// Runs STF scripts on one switch. Call [`run`](Self::run) for each script, and then
/// [`check`](Self::check) to compare what was sent with what was expected.
pub struct Runner {
    pub switch: Switch,
    ports: BTreeMap<u16, Port>,
    /// The replicas of each multicast node, as pairs of port and instance.
    nodes: Vec<Vec<(u16, u16)>>,
}

#[derive(Default)]
struct Port {
    /// Whether the script mentions the port. Like p4c's runner, this one ignores packets that leave
    /// by any other port.
    is_named: bool,
    /// The packets in hexadecimal. An expected packet may have `*` for any digit, and ends in `$`
    /// if no further bytes may follow.
    sent: Vec<String>,
    expected: Vec<String>,
}

fn number<T: TryFrom<num_bigint::BigUint>>(text: &str) -> Result<T> {
    T::try_from(entries::number(text)?.0).ok().with_context(|| format!("`{text}` is too large"))
}

fn matches_pattern(expected: &str, sent: &str) -> bool {
    let digits = expected.trim_end_matches('$');
    let is_long_enough =
        if digits == expected { sent.len() >= digits.len() } else { sent.len() == digits.len() };
    is_long_enough && digits.chars().zip(sent.chars()).all(|(want, got)| want == '*' || want == got)
}

impl Runner {
    /// Creates a switch that runs `program`, with no rate limit on any port.
    pub fn new(program: Program) -> Self {
        let mut switch = Switch::default();
        switch.load(program, 1);
        (0..DROP_PORT).for_each(|port| switch.set_queue(port, None, Packets(1024)));
        Self { switch, ports: BTreeMap::new(), nodes: Vec::new() }
    }

    /// Runs the commands of a script.
    pub fn run(&mut self, script: &str) -> Result<()> {
        for (line, line_number) in script.lines().zip(1..) {
            let command = line.split('#').next().unwrap_or_default();
            let words: Vec<_> =
                command.split([' ', '\t', '(', ')', ',']).filter(|word| !word.is_empty()).collect();
            self.command(&words).with_context(|| format!("line {line_number}"))?;
        }
        Ok(())
    }

    fn command(&mut self, words: &[&str]) -> Result<()> {
        let Some((command, rest)) = words.split_first() else { return Ok(()) };
        let switch = &mut self.switch;
        match (command.to_lowercase().as_str(), rest) {
            ("packet", [port, digits @ ..]) => {
                let frame = hex::decode(digits.concat()).context("a packet is whole bytes")?;
                self.port(port)?;
                self.inject(number(port)?, frame);
            }
            ("expect", [port, digits @ ..]) => {
                self.port(port)?.expected.push(digits.concat().to_lowercase());
            }
            (verb @ ("add" | "setdefault"), [table, rest @ ..]) => {
                let tables =
                    &mut switch.pipeline.as_mut().context("there is no program")?.state.tables;
                entries::write(tables, table, rest, verb == "setdefault")?;
            }
            ("mirroring_add", [session, port]) => {
                switch.clone_sessions.insert(number(session)?, vec![(number(port)?, 0)]);
            }
            ("mc_mgrp_create", [group]) => {
                _ = switch.multicast_groups.insert(number(group)?, vec![])
            }
            ("mc_node_create", [instance, ports @ ..]) => {
                let replicas = ports.iter().map(|port| Ok((number(port)?, number(instance)?)));
                self.nodes.push(replicas.collect::<Result<_>>()?);
            }
            ("mc_node_associate", [group, node]) => {
                let node =
                    self.nodes.get(number::<usize>(node)?).context("there is no such node")?;
                switch.multicast_groups.entry(number(group)?).or_default().extend(node);
            }
            ("wait", []) => {}
            _ => bail!("`{}` is not a command that this runner has", words.join(" ")),
        }
        Ok(())
    }

    fn port(&mut self, name: &str) -> Result<&mut Port> {
        let port = self.ports.entry(number(name)?).or_default();
        port.is_named = true;
        Ok(port)
    }

    fn inject(&mut self, port: u16, mut frame: Vec<u8>) {
        self.switch.receive(port, &frame, Time(0));
        while self.switch.next_departure().is_some() {
            if let Some(departure) = self.switch.depart(&mut frame) {
                self.ports.entry(departure.port).or_default().sent.push(hex::encode(&frame));
            }
        }
    }

    /// Fails unless each port sent the expected packets. An `expect` without a packet accepts any
    /// output on its port.
    pub fn check(&self) -> Result<()> {
        for (port, Port { sent, expected, .. }) in self.ports.iter().filter(|(_, it)| it.is_named) {
            if expected.iter().any(String::is_empty) {
                continue;
            }
            for (want, got) in expected.iter().zip(sent) {
                ensure!(matches_pattern(want, got), "port {port} sent {got} in place of {want}");
            }
            ensure!(
                sent.len() == expected.len(),
                "port {port} sent {} packets of {}",
                sent.len(),
                expected.len()
            );
        }
        Ok(())
    }
}
