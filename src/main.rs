use std::ffi::{c_int, c_long};
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in mimalloc.h. The Rust bindings do not name it.
const PURGE_DELAY: c_int = 15;

/// How long freed memory stays with the process. At mimalloc's one second, a busy node keeps handing
/// block buffers back to the kernel, and then pays for their pages again.
const PURGE_DELAY_MS: c_long = 60_000;

// SAFETY: these are the signatures in mimalloc.h, and both check their arguments.
unsafe extern "C" {
    safe fn mi_option_set_default(option: c_int, value: c_long);
    #[cfg(test)]
    safe fn mi_option_get(option: c_int) -> c_long;
}

fn main() -> ExitCode {
    mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS);
    duet::main()
}

#[test]
fn mimalloc_has_not_renumbered_its_options() {
    assert_eq!(mi_option_get(PURGE_DELAY), 1000);
}
