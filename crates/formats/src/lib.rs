//! Turns bytes into batches and batches into bytes.
