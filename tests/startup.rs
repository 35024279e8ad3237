//! A node that cannot start says why, and what to do.

mod common;

use std::fs;
use std::io;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use common::{Network, Ports, Process, Run, command, duet, free_port, text};
use rustix::process::{Resource, Rlimit, geteuid, setrlimit};

fn run(network: &Network) -> Run {
    duet(&["run", "--home", text(&network.home(0))])
}

#[test]
fn a_bad_config_or_genesis_is_named_with_its_mistake() {
    let network = Network::new(2);
    let cases: [(&str, &str, &str, &[&str]); 5] = [
        ("config.toml", "max_guests", "max_gests", &["line ", "max_gests", "max_guests"]),
        ("config.toml", "kind = \"kv\"", "kind = kv", &["line ", "kind = kv"]),
        ("genesis.json", "\"window\": 16", "\"window\": 0", &["consensus.window is 0"]),
        ("genesis.json", "\"links\": [", "\"links\": [[", &["line "]),
        ("genesis.json", "\"version\": 2", "\"version\": 9", &["upgrade"]),
    ];
    for (file, right, wrong, words) in cases {
        let path = network.home(0).join(file);
        let original = fs::read_to_string(&path).unwrap();
        assert!(original.contains(right), "{right}");
        fs::write(&path, original.replace(right, wrong)).unwrap();
        run(&network).fails(1, &[file]).fails(1, words);
        fs::write(&path, original).unwrap();
    }
    fs::remove_file(network.home(0).join("genesis.json")).unwrap();
    run(&network).fails(1, &["genesis.json is missing", "duet genesis"]);
    duet(&["run", "--home", text(&network.path("nowhere"))]).fails(1, &["duet init"]);
}

#[test]
fn the_data_of_another_chain_is_refused() {
    let mut network = Network::new(1);
    network.start_all();
    network.advance(1);
    network.stop(0);
    let path = network.home(0).join("genesis.json");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("local-", "other-")).unwrap();
    run(&network).fails(1, &["another genesis"]);
}

#[test]
fn a_taken_port_is_named_with_its_setting() {
    let network = Network::new(1);
    for (offset, key) in [(1, "rpc.listen"), (0, "p2p.listen")] {
        let port = network.p2p_port(0) + offset;
        let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
        run(&network).fails(1, &[key, &port.to_string()]);
        let (base, dir) = (network.p2p_port(0).to_string(), network.path("devnet"));
        duet(&["devnet", "--base-port", &base, "--dir", text(&dir)]).fails(1, &["--base-port"]);
        assert!(!dir.exists());
    }
}

#[test]
fn a_client_without_a_node_says_where_it_looked() {
    let url = format!("http://127.0.0.1:{}", free_port());
    duet(&["submit", "--rpc", &url, "-"]).fails(1, &[&url, "check that a node runs"]);
    duet(&["load", "--rpc", &url, "--rate", "1", "--duration", "1s"]).fails(1, &[&url]);
}

/// What a container's default seccomp profile does to a node.
fn deny_io_uring() -> io::Result<()> {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    // SAFETY: the kernel only reads the program, which outlives the call.
    match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[test]
fn denied_io_uring_is_explained() {
    let network = Network::new(1);
    let mut node = command(env!("CARGO_BIN_EXE_duet"));
    // SAFETY: between fork and exec, the function makes two system calls and allocates nothing.
    unsafe { node.pre_exec(deny_io_uring) };
    node.args(["run", "--home", text(&network.home(0))]);
    Process::spawn(&mut node).wait().fails(1, &["io_uring", "seccomp"]);
}

/// A short `duet devnet` as a user without privileges, even if the tests run as root.
fn unprivileged_devnet(prepare: impl FnOnce(&mut Command)) -> Run {
    const NOBODY: u32 = 65_534;
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::claim());
    fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o777)).unwrap();
    // The build may lie where that user cannot go. A copy made by this process could not be run
    // while another test's child, between fork and exec, still held it open.
    let binary = dir.path().join("duet");
    Process::spawn(command("cp").arg(env!("CARGO_BIN_EXE_duet")).arg(&binary)).wait().ok();
    let mut devnet = command(&binary);
    devnet.args("devnet --validators 2 --load 100 --duration 4s --json".split(' '));
    devnet.args(["--base-port", &ports.base.to_string(), "--set", "consensus.heartbeat_ms=100"]);
    devnet.env("TMPDIR", dir.path()).current_dir(dir.path());
    if geteuid().is_root() {
        devnet.uid(NOBODY).gid(NOBODY);
    }
    prepare(&mut devnet);
    Process::spawn(&mut devnet).wait()
}

#[test]
fn an_ordinary_user_can_run_a_network() {
    let result = unprivileged_devnet(|_| {}).ok().json();
    assert_eq!(result["agreement"], true);
}

#[test]
fn too_little_locked_memory_is_explained() {
    let limit = || Ok(setrlimit(Resource::Memlock, Rlimit { current: Some(0), maximum: Some(0) })?);
    let run = unprivileged_devnet(|devnet| {
        // SAFETY: between fork and exec, the closure makes one system call and allocates nothing.
        unsafe { devnet.pre_exec(limit) };
    });
    run.fails(1, &["ulimit -l"]);
}
