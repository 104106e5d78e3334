//! Brings files, sockets and HTTP posts into a stream.
