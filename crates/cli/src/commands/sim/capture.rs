//! Writes the frames of simulated ports to pcap files, for `--capture`.

use std::io::Write;

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use quench_fabric::Fabric;
use quench_units::{Bytes, Time};

use crate::BadInput;
use crate::writer::{Output, SingleFile, Writer};

pub struct Captures<'a>(Vec<Capture<'a>>);

struct Capture<'a> {
    /// The port's index in the fabric.
    port: usize,
    path: String,
    file: SingleFile<'a>,
    /// The pcap writer, or the error that stopped it.
    writer: Result<PcapWriter<Output>>,
}

impl<'a> Captures<'a> {
    /// Opens a capture for each of the `flags`. No file is opened unless every port exists and
    /// every file may be written.
    pub fn open(flags: &[String], fabric: &Fabric, writer: &'a Writer) -> Result<Self> {
        let names: Vec<_> =
            fabric.ports().map(|(switch, port)| format!("{}:{}", switch.name, port.id)).collect();
        let mut wanted: Vec<(usize, &str, SingleFile<'a>)> = Vec::new();
        for flag in flags {
            let refuse = |cause| BadInput(format!("--capture {flag}: {cause}"));
            let example = format!("write a port and a file, such as {}=port.pcap", names[0]);
            let (name, path) = flag.split_once('=').ok_or_else(|| refuse(example.clone()))?;
            let port = names.iter().position(|known| known == name.trim());
            let port = port.ok_or_else(|| refuse(format!("there is no port {name}; {example}")))?;
            wanted.push((port, path, writer.file(path.as_ref())?));
        }
        let open = |(port, path, mut file): (usize, &str, SingleFile<'a>)| {
            let header =
                PcapHeader { ts_resolution: PcapTsResolution::NanoSecond, ..Default::default() };
            let writer = PcapWriter::with_header(file.create()?, header).map_err(Into::into);
            Ok(Capture { port, path: path.into(), file, writer })
        };
        wanted.into_iter().map(open).collect::<Result<_>>().map(Self)
    }

    pub fn ports(&self) -> Vec<usize> {
        self.0.iter().map(|capture| capture.port).collect()
    }

    pub fn add(&mut self, port: usize, now: Time, start: &[u8], length: Bytes) {
        for capture in self.0.iter_mut().filter(|capture| capture.port == port) {
            if let Ok(writer) = &mut capture.writer
                && let Err(error) = write(writer, now, start, length)
            {
                capture.writer = Err(error);
            }
        }
    }

    /// Commits every capture that can be completed, and returns the first error.
    pub fn close(self) -> Result<()> {
        let close = |Capture { path, file, writer, .. }| {
            file.commit(writer.with_context(|| format!("cannot write {path}"))?.into_inner())
        };
        Vec::from_iter(self.0.into_iter().map(close)).into_iter().collect()
    }
}

fn write(to: &mut PcapWriter<impl Write>, now: Time, start: &[u8], length: Bytes) -> Result<()> {
    // Wireshark takes a RoCE frame that is cut short for a malformed one.
    let whole = quench_congestion::roce::whole_frame(start, length);
    to.write_packet(&PcapPacket::new(
        now.into(),
        length.0 as u32,
        whole.as_deref().unwrap_or(start),
    )?)?;
    Ok(())
}
