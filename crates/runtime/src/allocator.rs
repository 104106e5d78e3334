//! The process's allocator.

use std::ffi::{c_int, c_long};

// Linking it in replaces `malloc` for Rust and librdkafka alike.
use mimalloc as _;

/// `mi_option_purge_delay`, which the bindings have no name for.
const PURGE_DELAY: c_int = 15;

/// Buffers of many sizes come and go, and keeping each kind's peak for a second costs a fifth more memory.
const PURGE_DELAY_MS: c_long = 100;

unsafe extern "C" {
    /// A value from the environment, such as `MIMALLOC_PURGE_DELAY`, still wins.
    safe fn mi_option_set_default(option: c_int, value: c_long);
}

pub(crate) fn keep_memory_small() {
    mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS);
    // mimalloc asks for huge pages, and each of librdkafka's many threads would then hold 2 MiB of its own.
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes no pointer.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::{CStr, c_char, c_void};

    use super::*;

    type Print = unsafe extern "C" fn(*const c_char, *mut c_void);

    unsafe extern "C" {
        fn mi_options_print_out(print: Print, text: *mut c_void);
    }

    unsafe extern "C" fn append(part: *const c_char, text: *mut c_void) {
        // SAFETY: mimalloc hands over a C string, and the pointer that the test gave it.
        unsafe { (*text.cast::<String>()).push_str(&CStr::from_ptr(part).to_string_lossy()) }
    }

    #[test]
    fn the_option_still_has_its_number() {
        keep_memory_small();
        let mut text = String::with_capacity(1 << 16);
        // SAFETY: the string outlives the call.
        unsafe { mi_options_print_out(append, (&raw mut text).cast()) };
        assert!(text.contains(&format!("'purge_delay': {PURGE_DELAY_MS} ")), "{text}");
    }
}
