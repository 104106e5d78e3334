//! Conditions run for every row, so the common ones must not allocate.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use tidemark_core::{Decimal, EventTime, Value};
use tidemark_pipeline::JobKind;

use crate::with_jobs;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise about `layout` is handed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `block` came from `System`, by `alloc` above.
        unsafe { System.dealloc(block, layout) }
    }
}

fn allocations(condition: &str) -> usize {
    let pipeline = with_jobs(&format!("[transform.t]\nfrom = 'events'\nwhere = \"{condition}\""));
    let JobKind::Transform(plan) = &pipeline.jobs[0].kind else { panic!() };
    let row =
        ["e-1".into(), EventTime(5).into(), Value::Null, "KR".into(), 7.into(), Decimal::new(250, 2).into()];
    let holds = || plan.filter.as_ref().unwrap().holds(&row[..], EventTime(0)).unwrap();
    // A pattern sets up its cache on first use.
    assert!(holds(), "{condition}");
    let before = ALLOCATIONS.get();
    holds();
    ALLOCATIONS.get() - before
}

#[test]
fn comparing_computing_and_cutting_allocate_nothing() {
    for condition in [
        "country = 'KR' AND n BETWEEN 1 AND 9 AND at < '2025-01-01'",
        "coalesce(user, country) IN ('US', 'KR') AND id LIKE 'e-%'",
        "price * n + 1 > 0 AND round(price / n, 2) = 0.36",
        "price / n > 0.35 AND CAST(price - price / 1.2 AS decimal(2)) = 0.42 AND floor(n / 0.07) = 100",
        "CASE WHEN n > 1 THEN split_part(trim(id), '-', 2) END = '1'",
    ] {
        assert_eq!(allocations(condition), 0, "{condition}");
    }
    assert!(allocations("lower(country) = 'kr'") > 0);
}
