//! The name under which a copy of a job is known to Kafka.
//!
//! A copy that comes back under its old name fences its predecessor and has its partitions at once, with no
//! session or transaction to wait out. Two live copies must differ, so those on one host number themselves
//! by locking empty files.

use std::fs::{File, TryLockError};

use tidemark_core::RowId;

pub struct Instance {
    pub name: String,
    _lock: Option<File>,
}

impl Instance {
    /// `scope` is what the copies have in common: their brokers and job.
    pub fn claim(given: Option<&str>, scope: &str) -> Self {
        if let Some(name) = given {
            return Self { name: plain(name), _lock: None };
        }
        let host = plain(&gethostname::gethostname().to_string_lossy());
        let scope = RowId::of_bytes(scope.as_bytes());
        let mut slot = 0;
        loop {
            let path = std::env::temp_dir().join(format!("tidemark-{scope}-{slot}.lock"));
            // Another user's file can be locked though it cannot be written. With no folder to write in, as
            // in a locked-down container, the host has one copy.
            let file =
                File::open(&path).or_else(|_| File::create_new(&path)).or_else(|_| File::open(&path)).ok();
            if !matches!(file.as_ref().map(File::try_lock), Some(Err(TryLockError::WouldBlock))) {
                return Self { name: format!("{host}-{slot}"), _lock: file };
            }
            slot += 1;
        }
    }
}

/// Kafka allows these characters in an instance id.
fn plain(name: &str) -> String {
    name.chars()
        .map(|letter| if letter.is_ascii_alphanumeric() || "._-".contains(letter) { letter } else { '_' })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn live_copies_differ_and_a_successor_takes_the_free_name() {
        let scope = format!("instance test {}", std::process::id());
        let (first, second) = (Instance::claim(None, &scope), Instance::claim(None, &scope));
        assert_ne!(first.name, second.name);
        let name = first.name.clone();
        drop(first);
        assert_eq!(Instance::claim(None, &scope).name, name);
    }
}
