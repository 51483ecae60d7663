//! Man pages, made from the commands' help.

use std::io;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

pub fn pages(folder: &Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>> {
    let mut root = crate::Arguments::command().disable_help_subcommand(true);
    root.build();
    let (mut waiting, mut pages) = (vec![&root], Vec::new());
    while let Some(command) = waiting.pop() {
        waiting.extend(command.get_subcommands().filter(|inner| !inner.is_hide_set()));
        let man = Man::new(command.clone().after_help(None));
        let man = man.source(concat!("Quench ", env!("CARGO_PKG_VERSION"))).manual("Quench");
        let mut text = Vec::new();
        man.render(&mut text)?;
        text.extend(examples(command).to_roff().into_bytes());
        pages.push((folder.join(man.get_filename()), text));
    }
    Ok(pages)
}

/// Renders the text below a command's help, without reflowing its lines.
fn examples(command: &Command) -> Roff {
    let mut roff = Roff::new();
    roff.control("SH", ["NOTES"]).control("nf", []);
    for line in command.get_after_help().unwrap_or_default().to_string().lines() {
        roff.text([roman(line)]);
    }
    roff.control("fi", []);
    roff
}
