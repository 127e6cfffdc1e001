//! The command line, through the real binary. All stores share each snapshot.

mod documents;
mod files;
mod history;
mod items;
#[cfg(target_os = "linux")]
mod limits;
mod manners;
mod offline;
#[cfg(feature = "mongodb")]
mod other_programs;
mod policy;
mod sandbox;
mod tables;
#[cfg(target_os = "linux")]
mod terminal;
mod upkeep;
mod with_data;

pub use sandbox::Sandbox;
