//! Windows and running totals.
