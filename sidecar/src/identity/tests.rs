//! The rules that need no server.
