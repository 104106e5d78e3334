//! Names each public item that a release had, so that removing or moving one fails to compile.

// The items are named, and never used.
#![allow(dead_code, unused_imports, unreachable_patterns)]

macro_rules! fields {
    ($type:ty: $($field:tt)*) => {
        const _: fn($type) = |value| { $(let _ = &value.$field;)* };
    };
}

macro_rules! variants {
    ($type:ident: $($variant:ident $({ $($field:ident)* })?)*) => {
        const _: fn($type) = |value| { $(let _ = matches!(value, $type::$variant { $($($field: _,)*)? .. });)* };
    };
}

/// Methods and constants.
macro_rules! members {
    ($type:ty: $($member:ident)*) => {
        const _: fn() = || { $(let _ = <$type>::$member;)* };
    };
}

mod v0_1_0;
mod v0_1_0_generic;
