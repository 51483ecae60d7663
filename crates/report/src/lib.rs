//! Presents the results of runs, as tables, plots, an HTML page and the files of a run's folder.
//!
//! [`folder::files`] gives what `quench sim --out` writes. `quench compare` loads such folders with
//! [`Run::read_all`], and sets them side by side in one [`Report`]. This crate writes nothing to disk.

mod csv_files;
mod downsample;
pub mod folder;
pub mod hpcc_files;
mod page;
mod plots;
mod prediction;
mod run;
pub mod tables;
mod unrecorded;

pub use downsample::downsample;
pub use page::{Report, html_document};
pub use run::Run;
