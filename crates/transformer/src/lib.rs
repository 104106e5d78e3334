//! Filters, derives, looks up and deduplicates.
