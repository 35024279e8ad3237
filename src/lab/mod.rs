//! Local networks, load generation and reports.
