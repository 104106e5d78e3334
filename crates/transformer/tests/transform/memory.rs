//! What a remembered key costs, by counting every allocation of the test's thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use super::{at, harness};

thread_local! {
    static LIVE: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
}

/// Has no `realloc` of its own, so a block that grows counts twice while it moves.
struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.set(LIVE.get() + layout.size() as isize);
        PEAK.set(PEAK.get().max(LIVE.get()));
        // SAFETY: the caller keeps the contract of `alloc`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - layout.size() as isize);
        // SAFETY: the block came from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_key_takes_at_most_32_bytes_while_the_state_grows_turns_over_and_shrinks() {
    const A_SECOND: i64 = 500;
    /// For the batch in hand and the partly filled block of each generation.
    const FIXED_BYTES: isize = 256 << 10;
    let mut harness = harness("select = ['n']\ndedupe = { on = ['n'], within = '320s' }");
    let (start, mut most_keys) = (LIVE.get(), 0);
    for second in 0..900 {
        PEAK.set(LIVE.get());
        let time = at(second).to_string();
        let rows = (0..if second < 500 { A_SECOND } else { 1 }).map(|n| second * A_SECOND + n);
        harness.send("events", rows.map(|n| format!(r#"{{"time":"{time}","n":{n}}}"#))).unwrap();
        harness.take_json();
        let keys = harness.state_rows() as isize;
        harness.advance(at(second)).unwrap();
        assert!(
            PEAK.get() - start <= 32 * keys + FIXED_BYTES,
            "{} bytes for {keys} keys",
            PEAK.get() - start
        );
        most_keys = most_keys.max(keys);
    }
    assert_eq!((most_keys, harness.state_rows() < 400), (342 * A_SECOND as isize, true));
}
