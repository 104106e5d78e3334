//! The first byte of each key of the saved state.

/// How far fixed windows have closed.
pub const CLOSED: u8 = b'c';
/// A pane's changelog. The pane's start follows.
pub const PANE: u8 = b'p';
/// The changelog of the unfinished rows that were sent.
pub const SENT_ROWS: u8 = b'r';
/// The changelog of the sessions.
pub const SESSIONS: u8 = b's';
/// What an unfinished round of updates is, and how far it has come.
pub const ROUND: u8 = b't';
/// The groups that the unfinished round is for.
pub const ROUND_GROUPS: u8 = b'u';
/// The last version, how far complete mode has come with its rows, and the `output_hash`.
pub const VERSION: u8 = b'v';
