//! The version number that state and internal records carry.

use crate::failure::{Failure, Result};

/// The format of a job's state and internal records. A release reads its own and all earlier ones.
/// The number 2 is taken by the state header, for work that is spread over several commits.
pub const FORMAT: u8 = 1;

pub fn check_format(format: u8) -> Result<()> {
    if (1..=FORMAT).contains(&format) {
        return Ok(());
    }
    Err(Failure::Fatal(format!(
        "its internal data has format {format}, and this release reads up to {FORMAT}; run the newer release that wrote it"
    )))
}
