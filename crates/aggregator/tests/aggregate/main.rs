//! The aggregator through its two steps, with no servers.

mod edits;
mod functions;
mod limits;
mod naive;
mod properties;
mod rig;
mod sessions;
mod state;
mod windows;
