//! Reads whole policy, fabric and scenario files, with the checks of every target.

mod fabric;
mod mechanisms;
mod policy;
mod printed;
mod problems;
mod protection;
mod reading;
mod routing;
mod samples;
mod scenario;
mod schemas;
mod selection;
mod tofino;
mod warnings;
mod workload;
mod workload_files;
