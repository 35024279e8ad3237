//! TCP sockets: made and tuned with socket2, polled by glommio.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::{Preallocated, TcpStream};
use socket2::{Domain, SockRef, TcpKeepalive, Type};

use crate::node::tcp;

const BACKLOG: i32 = 1024;

/// rustls asks for 4 kB at a time, which would cost a system call each.
const READ_BUFFER_BYTES: usize = 96 * 1024;

/// The kernel takes no more while it holds this much unsent. The rest waits in the link's queue,
/// where whichever flow is draining can take it.
const UNSENT_BYTES: u32 = 64 * 1024;

/// A connection whose peer acknowledges or reads nothing for this long is closed.
const STALL_LIMIT: Duration = Duration::from_secs(20);

/// A bulk connection of an idle chain carries nothing, and a NAT or a firewall would forget it.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// A node that was killed keeps its ports until the kernel has torn down its io_uring, some
/// milliseconds after the process is gone. A restart must outwait that.
const BIND_RETRIES: usize = 100;
const BIND_PAUSE: Duration = Duration::from_millis(10);

/// glommio's own `bind` shares the port with any other node that has it, so this is used instead.
pub fn listen(address: SocketAddr, key: &str) -> anyhow::Result<TcpListener> {
    bind_when_free(address, || std::thread::sleep(BIND_PAUSE)).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::AddrInUse => "the port is taken; stop the program that has it, or".into(),
            ErrorKind::AddrNotAvailable => "this host has no such address;".into(),
            _ => format!("{error};"),
        };
        anyhow!("cannot listen on {address}: {advice} change {key} in config.toml")
    })
}

/// Calls `pause` before each retry.
pub(super) fn bind_when_free(
    address: SocketAddr,
    mut pause: impl FnMut(),
) -> io::Result<TcpListener> {
    let mut retries = 0..BIND_RETRIES;
    loop {
        match bind(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && retries.next().is_some() => {
                pause()
            }
            outcome => return outcome,
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Hands a listener to this thread's executor.
pub fn adopt(listener: TcpListener) -> glommio::net::TcpListener {
    // SAFETY: the descriptor is a listening socket, and its former owner has given it up.
    unsafe { glommio::net::TcpListener::from_raw_fd(listener.into_raw_fd()) }
}

pub fn check_congestion_control(listener: &TcpListener, name: &str) -> anyhow::Result<()> {
    set_congestion_control(&SockRef::from(listener), name).with_context(|| {
        format!(
            "p2p.congestion_control is {name:.40?}, which this host does not offer; see the sysctl \
             net.ipv4.tcp_allowed_congestion_control"
        )
    })
}

fn set_congestion_control(socket: &SockRef<'_>, name: &str) -> io::Result<()> {
    if name.is_empty() { Ok(()) } else { socket.set_tcp_congestion(name.as_bytes()) }
}

pub struct Socket(TcpStream<Preallocated>);

impl Socket {
    /// Buffer sizes are left to the kernel, since setting one turns its autotuning off.
    pub fn new(stream: TcpStream, congestion_control: &str) -> io::Result<Self> {
        let socket = Self(stream.buffered_with(Preallocated::new(READ_BUFFER_BYTES)));
        socket.with_raw(|raw| {
            raw.set_tcp_nodelay(true)?;
            raw.set_tcp_notsent_lowat(UNSENT_BYTES)?;
            raw.set_tcp_keepalive(
                &TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE),
            )?;
            raw.set_tcp_user_timeout(Some(STALL_LIMIT))?;
            set_congestion_control(&raw, congestion_control)
        })?;
        Ok(socket)
    }

    pub fn limit_receive_buffer(&self, bytes: usize) -> io::Result<()> {
        self.with_raw(|raw| raw.set_recv_buffer_size(bytes))
    }

    fn with_raw<T>(&self, act: impl FnOnce(SockRef<'_>) -> T) -> T {
        tcp::with_socket(&self.0, act)
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    /// glommio would send only the first slice, which is one TLS record.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        match self.with_raw(|raw| raw.send_vectored_with_flags(slices, flags)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                Pin::new(&mut self.0).poll_write_vectored(cx, slices)
            }
            outcome => Poll::Ready(outcome),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_close(cx)
    }
}
