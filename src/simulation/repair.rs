//! Disk loss, rot and the repair jobs.
