//! Writes the files of a run's folder that grow while it runs: `completions.csv`, and for a scenario
//! with `hpcc_output` also `fct.txt` and `pfc.txt`.

use std::io::{self, Write};

use anyhow::{Context, Result};
use quench_congestion::pfc::PauseFrame;
use quench_report::folder::COMPLETIONS;
use quench_report::hpcc_files::{FCT, HpccFiles, PFC};
use quench_results::Completion;
use quench_scenario::Scenario;
use quench_sim::LinkEnd;
use quench_units::Time;

use crate::writer::{Batch, Output};

pub struct Logs {
    completions: csv::Writer<Output>,
    hpcc: Option<(HpccFiles, [Output; 2])>,
    /// The first error, and its file. Nothing more is written after it.
    failure: Option<(&'static str, io::Error)>,
}

impl Logs {
    pub fn open(folder: &mut Batch<'_>, scenario: &Scenario) -> Result<Self> {
        let of_hpcc = scenario.hpcc_output.iter().flat_map(|_| [FCT, PFC]);
        folder.reserve([COMPLETIONS].into_iter().chain(of_hpcc).map(|name| (name, None)))?;
        let mut completions =
            csv::WriterBuilder::new().has_headers(false).from_writer(folder.create(COMPLETIONS)?);
        completions.write_record(Completion::COLUMNS)?;
        let open = |output| {
            anyhow::Ok((
                HpccFiles::new(output, &scenario.fabric()),
                [folder.create(FCT)?, folder.create(PFC)?],
            ))
        };
        Ok(Self { completions, hpcc: scenario.hpcc_output.map(open).transpose()?, failure: None })
    }

    pub fn completion(&mut self, flow: &Completion<'_>) {
        self.write(COMPLETIONS, |logs| Ok(logs.completions.serialize(flow)?));
        self.write(FCT, |logs| {
            let Some((format, [file, _])) = &mut logs.hpcc else { return Ok(()) };
            file.write_all(format.fct_line(flow).unwrap_or_default().as_bytes())
        });
    }

    pub fn pause(&mut self, at: LinkEnd, now: Time, frame: PauseFrame) {
        self.write(PFC, |logs| {
            let Some((format, [_, file])) = &mut logs.hpcc else { return Ok(()) };
            let at = match at {
                LinkEnd::Host(host) => format.hosts[host],
                LinkEnd::Port(port) => format.ports[port],
            };
            file.write_all(format.pfc_lines(at, now, frame).as_bytes())
        });
    }

    fn write(&mut self, name: &'static str, write: impl FnOnce(&mut Self) -> io::Result<()>) {
        if self.failure.is_none() {
            self.failure = write(self).err().map(|error| (name, error));
        }
    }

    pub fn finish(self, folder: &mut Batch<'_>) -> Result<()> {
        if let Some((name, error)) = self.failure {
            return Err(error).with_context(|| folder.cannot_write(name));
        }
        let completions = self.completions.into_inner().map_err(|error| error.into_error());
        let completions = completions.with_context(|| folder.cannot_write(COMPLETIONS))?;
        let of_hpcc = self.hpcc.into_iter().flat_map(|(_, files)| files);
        [completions].into_iter().chain(of_hpcc).try_for_each(|file| folder.finish(file))
    }
}
