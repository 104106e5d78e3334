//! What a listener's clients speak.

/// Decides what a full listener may do to its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// A client notices a closed connection, and can send its request again.
    Http,
    /// Nothing is acknowledged, so a client loses what it writes to a closed connection. None is refused.
    Lines,
}
