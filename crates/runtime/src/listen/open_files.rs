//! How many of the process's open files its clients may take.

use std::io::ErrorKind;

/// How many connections all listeners together may have, given that they have `connections` now.
pub(super) fn allowed_connections(connections: usize) -> usize {
    let limit = limit();
    let open = match std::fs::read_dir("/proc/self/fd") {
        Ok(files) => files.count(),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => 0,
        // No file was left even for this.
        Err(_) => limit,
    };
    share(limit, open.saturating_sub(connections))
}

/// Clients get half of what the jobs leave. The third is for jobs that have yet to open their files.
fn share(limit: usize, used_by_jobs: usize) -> usize {
    (limit / 3).min(limit.saturating_sub(used_by_jobs) / 2)
}

/// `ulimit -n`.
pub(super) fn limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 1024 };
    // SAFETY: the pointer is to a live `rlimit`, which a failure leaves as it is.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    limit.rlim_cur.try_into().unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_get_less_as_jobs_use_more() {
        assert_eq!([20, 600, 1000, 2000].map(|used| share(1024, used)), [341, 212, 12, 0]);
    }
}
