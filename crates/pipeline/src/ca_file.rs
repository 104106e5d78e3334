//! Reads the file that a `ca_file` setting names.

use std::error::Error;
use std::path::Path;
use std::{fs, io};

/// The certificate authorities in a PEM file, which must hold at least one.
///
/// The caller passes its TLS library's parser, so that this crate needs no such library.
pub fn read_ca_file<Certificate, E: Error + Send + Sync + 'static>(
    path: &Path,
    parse_pem: fn(&[u8]) -> Result<Vec<Certificate>, E>,
) -> io::Result<Vec<Certificate>> {
    let authorities = parse_pem(&fs::read(path)?).map_err(io::Error::other)?;
    if authorities.is_empty() {
        return Err(io::Error::other("it holds no PEM certificate"));
    }
    Ok(authorities)
}
