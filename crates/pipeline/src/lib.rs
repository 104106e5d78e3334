//! Turns a pipeline file into a checked plan.
