//! Reads whole scenario files, and checks what holds for all three kinds of file.

mod mechanisms;
mod problems;
mod reading;
mod samples;
mod scenario;
mod schemas;
mod warnings;
mod workload;
mod workload_files;
