//! Types, batches, event time, expressions and the operator traits.
