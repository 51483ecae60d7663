//! Ports' frames as pcap files.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::{Context, Result};

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use quench_congestion::units::{Bytes, Time};
use quench_policy::Fabric;

use crate::BadInput;

pub struct Captures(Vec<Capture>);

struct Capture {
    /// The port's position in the fabric.
    port: usize,
    path: String,
    /// Or else what stopped it.
    writer: Result<PcapWriter<BufWriter<File>>>,
}

impl Captures {
    /// No file is made unless every port exists.
    pub fn open(wishes: &[String], fabric: &Fabric) -> Result<Self, BadInput> {
        let names: Vec<_> =
            fabric.ports().map(|(switch, port)| format!("{}:{}", switch.name, port.id)).collect();
        let mut wanted: Vec<(usize, &str)> = Vec::new();
        for wish in wishes {
            let refuse = |cause| BadInput(format!("--capture {wish}: {cause}"));
            let example = format!("write a port and a file, such as {}=port.pcap", names[0]);
            let (name, path) = wish.split_once('=').ok_or_else(|| refuse(example.clone()))?;
            let port = names.iter().position(|known| known == name.trim());
            let port = port.ok_or_else(|| refuse(format!("there is no port {name}; {example}")))?;
            if wanted.iter().any(|(_, taken)| *taken == path) {
                return Err(refuse("the file is named twice; give each port its own".into()));
            }
            wanted.push((port, path));
        }
        let open = |(port, path): (usize, &str)| {
            let file = File::create(path).map_err(|error| {
                BadInput(format!("--capture: {path}: {error}; name a file that can be made"))
            })?;
            let header =
                PcapHeader { ts_resolution: PcapTsResolution::NanoSecond, ..Default::default() };
            let writer = PcapWriter::with_header(BufWriter::new(file), header).map_err(Into::into);
            Ok(Capture { port, path: path.into(), writer })
        };
        wanted.into_iter().map(open).collect::<Result<_, _>>().map(Self)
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

    pub fn close(self) -> Result<()> {
        self.0.into_iter().try_for_each(|Capture { path, writer, .. }| {
            let flushed = writer.and_then(|mut writer| Ok(writer.flush()?));
            flushed.with_context(|| format!("cannot write {path}"))
        })
    }
}

fn write(to: &mut PcapWriter<impl Write>, now: Time, start: &[u8], length: Bytes) -> Result<()> {
    to.write_packet(&PcapPacket::new(now.into(), length.0 as u32, start)?)?;
    Ok(())
}
