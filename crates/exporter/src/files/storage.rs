//! Calls on a folder, with their failures as a sink's.

use std::io::Read;

use tidemark_runtime::SinkError;
use tidemark_storage::Folder;

/// The whole of a file, or `None` if there is no such file.
pub fn read_whole(folder: &dyn Folder, name: &str) -> Result<Option<Vec<u8>>, SinkError> {
    let Some(mut file) = folder.read(name).map_err(storage_error)? else { return Ok(None) };
    let mut contents = Vec::new();
    let cut = |error| SinkError::Transient(format!("cannot read {}: {error}", folder.show(name)));
    file.read_to_end(&mut contents).map(|_| Some(contents)).map_err(cut)
}

pub fn storage_error(error: tidemark_storage::Error) -> SinkError {
    if error.is_transient { SinkError::Transient(error.message) } else { SinkError::Fatal(error.message) }
}
