//! A pool server: its lifecycle and its control socket.
