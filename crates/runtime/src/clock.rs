//! The wall clock.

use std::time::SystemTime;

use tidemark_core::EventTime;

pub fn now() -> EventTime {
    SystemTime::now().into()
}
