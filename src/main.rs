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

/// Keeps name lookups to /etc/hosts and DNS, which are part of glibc since 2.34. For the other
/// sources in nsswitch.conf, a static binary would load the host's modules, and with them a second
/// glibc, which can crash it.
#[cfg(target_env = "gnu")]
fn avoid_nss_modules() {
    use std::ffi::c_char;

    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    if cfg!(target_feature = "crt-static") {
        // SAFETY: that is the signature in nss.h, both strings are static, and no other thread runs yet.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}

fn main() -> ExitCode {
    #[cfg(target_env = "gnu")]
    avoid_nss_modules();
    mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS);
    duet::main()
}

#[test]
fn mimalloc_has_not_renumbered_its_options() {
    assert_eq!(mi_option_get(PURGE_DELAY), 1000);
}
