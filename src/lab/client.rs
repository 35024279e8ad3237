//! A blocking client of one node's HTTP interface.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::http::{Response, StatusCode, Uri};
use ureq::{Agent, Body};

use crate::chain::Height;
use crate::node::rpc::bulk::{FEED_PATH, Feed, Receipt, SUBMIT_PATH};
use crate::node::rpc::diagnosis::Diagnosis;
use crate::node::rpc::membership::NetworkState;
use crate::text::json::{JsonError, Shape};

/// Above any wait that this client asks the node for.
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY_BYTES: u64 = 256_000_000;

/// Room for the links of the largest network, at some hundreds for each validator.
const REPLY: Shape = Shape { max_depth: 64, max_values: 4_000_000 };

#[derive(Clone, Debug)]
pub struct Client {
    url: String,
    agent: Agent,
}

impl FromStr for Client {
    type Err = String;

    /// Takes `http://HOST:PORT`, CometBFT's `tcp://HOST:PORT`, or just `HOST:PORT`.
    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        if !["http", "tcp"].contains(&scheme.to_ascii_lowercase().as_str()) {
            return Err("a node serves plain HTTP; write http://HOST:PORT".into());
        }
        let url = format!("http://{}", rest.trim_end_matches('/'));
        let has_host = |uri: Uri| uri.host().is_some_and(|host| !host.is_empty());
        if !url.parse().is_ok_and(has_host) || rest.contains(['?', '#', ',']) {
            return Err("write one address, such as http://127.0.0.1:26657".into());
        }
        Ok(Self::at(url))
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

impl Client {
    fn at(url: String) -> Self {
        // A global timeout would make ureq start a thread for each request's name lookup.
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(Some(Duration::from_secs(5)))
            .timeout_send_request(Some(TIMEOUT))
            .timeout_send_body(Some(TIMEOUT))
            .timeout_recv_response(Some(TIMEOUT))
            .timeout_recv_body(Some(TIMEOUT))
            .max_idle_connections(64)
            .max_idle_connections_per_host(64);
        Self { url, agent: config.build().into() }
    }

    /// For a node on this host that has `listen` as its `rpc.listen`.
    pub fn of_listener(mut listen: SocketAddr) -> Self {
        match listen {
            _ if !listen.ip().is_unspecified() => {}
            SocketAddr::V4(_) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        }
        Self::at(format!("http://{listen}"))
    }

    /// The result of a JSON-RPC route such as `commit?height=3`.
    pub fn call(&self, route: &str) -> Result<Value> {
        self.result(self.get(&format!("/{route}"))?)
    }

    /// The result of a JSON-RPC method whose parameters do not fit in a URL.
    pub fn post(&self, method: &str, params: Value) -> Result<Value> {
        let request = json!({"jsonrpc": "2.0", "id": 0, "method": method, "params": params});
        let post = self.agent.post(&self.url).content_type("application/json");
        self.result(self.decode(post.send(request.to_string()))?)
    }

    pub fn network(&self) -> Result<NetworkState> {
        self.typed("network")
    }

    pub fn diagnosis(&self) -> Result<Diagnosis> {
        self.typed("diagnosis")
    }

    pub fn metrics(&self) -> Result<String> {
        let (status, bytes) = self.body(self.agent.get(format!("{}/metrics", self.url)).call())?;
        ensure!(status.is_success(), "{self} answered {status}; is it a Duet node's RPC port?");
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn typed<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        serde_json::from_value(self.call(route)?).map_err(|error| {
            let why = printable(&error.to_string());
            anyhow!("{self} gave an odd reply to `{route}` ({why}); is it a Duet node?")
        })
    }

    /// Offers a bulk `body`, letting the node `wait` for room in its mempool.
    pub fn submit(&self, body: &[u8], wait: Duration) -> Result<Receipt> {
        let url = format!("{}{SUBMIT_PATH}?wait_ms={}", self.url, wait.as_millis());
        self.decode(self.agent.post(url).send(body))
    }

    /// The blocks executed from a height on, after at most `wait` for the first of them.
    pub fn feed(&self, from: Option<Height>, wait: Duration) -> Result<Feed> {
        let from = from.map(|from| format!("&from={from}")).unwrap_or_default();
        self.get(&format!("{FEED_PATH}?wait_ms={}{from}", wait.as_millis()))
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.decode(self.agent.get(format!("{}{path}", self.url)).call())
    }

    fn result(&self, mut reply: Value) -> Result<Value> {
        if let Some(error) = reply.get("error").filter(|error| !error.is_null()) {
            let detail = error["data"].as_str().or(error["message"].as_str());
            bail!("{self} answered: {}", printable(detail.unwrap_or("an error")));
        }
        reply.get_mut("result").map(Value::take).with_context(|| format!("{self} gave no result"))
    }

    fn body(&self, reply: Result<Response<Body>, ureq::Error>) -> Result<(StatusCode, Vec<u8>)> {
        let silent = |error| {
            anyhow!("no answer from {self} ({error}); check that a node runs and serves RPC there")
        };
        let mut reply = reply.map_err(silent)?;
        let bytes = reply.body_mut().with_config().limit(MAX_REPLY_BYTES).read_to_vec();
        Ok((reply.status(), bytes.map_err(silent)?))
    }

    fn decode<T: DeserializeOwned>(&self, reply: Result<Response<Body>, ureq::Error>) -> Result<T> {
        let (status, bytes) = self.body(reply)?;
        REPLY.parse(&bytes).map_err(|error| {
            let what = match error {
                JsonError::Syntax(_) => {
                    format!(
                        "`{}`",
                        printable(&String::from_utf8_lossy(&bytes[..bytes.len().min(200)]))
                    )
                }
                refused => format!("with JSON that is refused ({refused})"),
            };
            anyhow!("{self} answered {status} {what}; is it a Duet node's RPC port?")
        })
    }
}

/// A node's or an application's text, made short and safe for a terminal.
pub fn printable(text: &str) -> String {
    let short: String = text.trim().chars().take(400).collect();
    crate::text::visible(&short.replace(char::is_control, " "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_write_them() {
        for text in
            ["http://localhost:1/", "tcp://localhost:1", " localhost:1", "HTTP://localhost:1"]
        {
            assert_eq!(text.parse::<Client>().unwrap().to_string(), "http://localhost:1");
        }
        for text in ["", "https://localhost:1", "http://", "a b:1", "localhost:1,localhost:2"] {
            assert!(text.parse::<Client>().is_err(), "{text}");
        }
    }
}
