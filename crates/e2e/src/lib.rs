//! Tests that drive the real binaries against real servers.
