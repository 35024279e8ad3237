//! One ABCI socket: Protocol Buffers messages, each behind its length as a varint.

use std::fmt;
use std::io::{self, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use socket2::Socket;
use tendermint_proto::v0_38::abci::{Request, RequestFlush, Response, request, response};

use super::utf8;
use crate::app::AppError;

/// Room for a prepared proposal or the results of the largest block, several times over.
const MAX_RESPONSE_BYTES: u64 = 512_000_000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl std::str::FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("tcp", text.trim()));
        match scheme.to_ascii_lowercase().as_str() {
            "tcp" if crate::chain::Entry::is_address(rest) => Ok(Self::Tcp(rest.into())),
            "unix" if !rest.is_empty() => Ok(Self::Unix(rest.into())),
            _ => Err(format!(
                "{text:.200?} is no ABCI address; write tcp://HOST:PORT or unix:///PATH (gRPC is not supported)"
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

struct Stream {
    socket: Socket,
    is_tcp: bool,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A server that leaves Nagle's algorithm on holds each reply until the last one is
        // acknowledged, and a delayed acknowledgement takes 40 ms. The kernel keeps resetting this.
        if self.is_tcp {
            self.socket.set_tcp_quickack(true)?;
        }
        self.socket.read(buffer)
    }
}

pub struct Connection {
    address: Address,
    stream: BufReader<Stream>,
}

fn connect_tcp(address: &str) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the host has no address"));
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    outcome.and_then(|stream| stream.set_nodelay(true).map(|()| stream))
}

impl Connection {
    /// With no `timeout`, a call waits for as long as the application lives.
    pub fn open(address: &Address, timeout: Option<Duration>) -> io::Result<Self> {
        let (socket, is_tcp): (Socket, _) = match address {
            Address::Tcp(address) => (connect_tcp(address)?.into(), true),
            Address::Unix(path) => (UnixStream::connect(path)?.into(), false),
        };
        if is_tcp {
            let probes = socket2::TcpKeepalive::new()
                .with_time(Duration::from_secs(10))
                .with_interval(Duration::from_secs(5));
            socket.set_tcp_keepalive(&probes)?;
        }
        socket.set_read_timeout(timeout)?;
        socket.set_write_timeout(timeout)?;
        Ok(Self { address: address.clone(), stream: BufReader::new(Stream { socket, is_tcp }) })
    }

    /// Names the process at the other end, if it is on this host.
    pub fn instance(&self) -> Option<String> {
        super::instance::of(&self.address, &self.stream.get_ref().socket)
    }

    pub fn call(&mut self, request: request::Value) -> Result<response::Value, AppError> {
        Ok(self.call_all([request])?.swap_remove(0))
    }

    /// Sends all of `requests`, then reads one response to each. After an error the connection is
    /// out of step, and of no further use.
    pub fn call_all(
        &mut self,
        requests: impl IntoIterator<Item = request::Value>,
    ) -> Result<Vec<response::Value>, AppError> {
        let (mut bytes, mut count) = (Vec::new(), 0);
        for value in requests.into_iter().chain([request::Value::Flush(RequestFlush {})]) {
            Request { value: Some(value) }.encode_length_delimited(&mut bytes)?;
            count += 1;
        }
        self.stream.get_mut().socket.write_all(&bytes).map_err(|error| self.lost(&error))?;
        let mut responses = (0..count).map(|_| self.receive()).collect::<Result<Vec<_>, _>>()?;
        match responses.pop() {
            Some(response::Value::Flush(_)) => Ok(responses),
            _ => Err(self.protocol_error("its replies do not match the requests")),
        }
    }

    fn receive(&mut self) -> Result<response::Value, AppError> {
        let bytes = read_message(&mut self.stream).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => self.protocol_error(&error.to_string()),
            _ => self.lost(&error),
        })?;
        let mended = |error| Response::decode(Bytes::from(utf8::mend(&bytes).ok_or(error)?));
        match Response::decode(bytes.clone()).or_else(mended).map(|response| response.value) {
            Ok(Some(response::Value::Exception(exception))) => {
                Err(format!("{} raised an exception: {:.500?}", self.address, exception.error)
                    .into())
            }
            Ok(Some(value)) => Ok(value),
            Ok(None) => Err(self.protocol_error("a reply is of an unknown kind")),
            Err(error) => Err(self.protocol_error(&error.to_string())),
        }
    }

    fn lost(&self, error: &io::Error) -> AppError {
        let address = &self.address;
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
                format!(
                    "{address} did not answer in time; check that it is a live ABCI application"
                )
            }
            _ => format!(
                "the connection to {address} broke ({error}); see the application's log, start it \
                 again, then start the node, which replays what the application lacks"
            ),
        }
        .into()
    }

    pub fn protocol_error(&self, why: &str) -> AppError {
        format!("{} does not speak ABCI 2.0 (CometBFT 0.38) over a socket: {why}", self.address)
            .into()
    }
}

pub fn read_message(stream: &mut impl Read) -> io::Result<Bytes> {
    let closed = || io::Error::new(io::ErrorKind::UnexpectedEof, "the application closed it");
    let mut length = 0;
    for shift in (0..42).step_by(7) {
        let mut byte = [0];
        stream.read_exact(&mut byte).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => closed(),
            _ => error,
        })?;
        length |= u64::from(byte[0] & 0x7f) << shift;
        if byte[0] < 0x80 && length <= MAX_RESPONSE_BYTES {
            // The buffer grows with what arrives, not with what is announced.
            let mut bytes = Vec::new();
            stream.take(length).read_to_end(&mut bytes)?;
            return if bytes.len() as u64 == length { Ok(bytes.into()) } else { Err(closed()) };
        } else if byte[0] < 0x80 {
            break;
        }
    }
    Err(io::Error::new(
        io::ErrorKind::InvalidData,
        format!("a reply is over {MAX_RESPONSE_BYTES} bytes"),
    ))
}
