//! From a request's path to its handler.

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};
use serde::Serialize;

use super::server::{MAX_FEED_POLLS, Server};
use super::upload::{Upload, UploadError};
use crate::chain::Height;
use crate::node::metrics::{self, METRICS_CONTENT_TYPE};
use crate::node::rpc::budget::Share;
use crate::node::rpc::bulk::{self, StopKind};
use crate::node::rpc::jsonrpc::{self, Error, Id, Message, Params};
use crate::node::rpc::pieces::Pieces;
use crate::node::rpc::routes::{self, Service};
use crate::node::rpc::websocket;
use crate::node::workers::Busy;

type Response = hyper::Response<Pieces>;

const JSON: &str = "application/json";

/// If the connection is to become a WebSocket, also returns its share of the limit on those.
pub async fn respond(server: &Server, request: Request<Incoming>) -> (Response, Option<Share>) {
    let service = &server.service;
    let (head, body) = request.into_parts();
    let (mut upload, mut place) = (Upload::new(body), None);
    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    let mut response = match (head.uri.path(), &head.method) {
        (_, &Method::OPTIONS) => reply(StatusCode::NO_CONTENT, JSON, Pieces::default()),
        (bulk::SUBMIT_PATH, &Method::POST) => submit(service, &head, &mut upload).await,
        (bulk::SUBMIT_PATH, _) => wrong_method("POST"),
        (bulk::FEED_PATH, _) if is_read => feed(server, &head).await,
        ("/metrics", _) if is_read => metrics(service).await,
        ("/ready", _) if is_read => ready(service),
        ("/websocket", &Method::GET) => upgrade(server, &head, &mut place),
        (bulk::FEED_PATH | "/metrics" | "/ready" | "/websocket", _) => wrong_method("GET"),
        ("/", _) if is_read => index(),
        _ if is_read || head.method == Method::POST => call(service, &head, &mut upload).await,
        _ => wrong_method("GET, POST"),
    };
    if !upload.finish(bulk::MAX_SUBMISSION_BYTES).await {
        set(&mut response, header::CONNECTION, "close");
    }
    allow_origin(&service.node.handle.config().rpc.cors_origins, &head, &mut response);
    (response, place)
}

/// JSON-RPC in the body at `/`, and elsewhere the method in the path and its parameters in a form.
async fn call(service: &Service, head: &Parts, upload: &mut Upload) -> Response {
    let limit_bytes = service.node.handle.config().rpc.max_body_bytes;
    let (body, _share) = match upload.whole(limit_bytes, &service.request_bytes).await {
        Ok(whole) => whole,
        Err(error) => {
            let status = match error {
                UploadError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
                UploadError::TooSlow => StatusCode::REQUEST_TIMEOUT,
                UploadError::Broken => StatusCode::BAD_REQUEST,
                UploadError::Busy => StatusCode::SERVICE_UNAVAILABLE,
            };
            return reply(status, JSON, Id::null().reply(Err(Error::invalid_request(error))));
        }
    };
    let method = head.uri.path().trim_matches('/').to_owned();
    if method.is_empty() {
        let message = service.parse(body, Message::parse).await.unwrap_or_else(Message::refused);
        let pieces = service.answer_all(message, async |_, call| service.answer(call).await).await;
        let status = if pieces.is_empty() { StatusCode::NO_CONTENT } else { StatusCode::OK };
        return reply(status, JSON, pieces);
    }
    let form = [head.uri.query().unwrap_or("").as_bytes(), &body].join(&b'&');
    let call =
        service.parse(form, move |form| jsonrpc::Call::new(&method, Params::from_form(form)?));
    let outcome = async { service.answer(call.await??).await }.await;
    let status = match &outcome {
        Ok(_) => StatusCode::OK,
        Err(error) if error.is_unknown_method() => StatusCode::NOT_FOUND,
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
    };
    reply(status, JSON, Id::of_uri().reply(outcome))
}

async fn submit(service: &Service, head: &Parts, upload: &mut Upload) -> Response {
    let next_piece = async || Ok(upload.next(bulk::MAX_SUBMISSION_BYTES).await?);
    let receipt = routes::submit::serve(service, next_piece, wait(head)).await;
    let status = match receipt.error.as_ref().map(|stop| stop.kind) {
        None => StatusCode::OK,
        Some(StopKind::Full) => StatusCode::TOO_MANY_REQUESTS,
        Some(StopKind::TooLarge) => StatusCode::PAYLOAD_TOO_LARGE,
        Some(StopKind::Malformed) => StatusCode::BAD_REQUEST,
        Some(StopKind::Unavailable) => StatusCode::SERVICE_UNAVAILABLE,
    };
    json(status, &receipt)
}

async fn feed(server: &Server, head: &Parts) -> Response {
    let (from, wait) = match (number(head, "from"), wait(head)) {
        (Ok(from), Ok(wait)) => (from.map(Height), wait),
        (Err(complaint), _) | (_, Err(complaint)) => {
            return text(StatusCode::BAD_REQUEST, complaint);
        }
    };
    let Some(_place) = server.feed_polls.take_one() else {
        return busy(format!("{MAX_FEED_POLLS} requests are already waiting for blocks"));
    };
    let service = &server.service;
    let (feed, node) = (routes::feed::serve(service, from, wait).await, Arc::clone(&service.node));
    match service.light.run(move || node.encode(&feed)).await.map_err(Error::from).flatten() {
        Ok(bytes) => reply(StatusCode::OK, JSON, Pieces::of(bytes)),
        Err(error) => busy(error),
    }
}

async fn metrics(service: &Service) -> Response {
    let node = Arc::clone(&service.node);
    match service.light.run(move || metrics::render(&node.handle)).await {
        Ok(metrics) => reply(StatusCode::OK, METRICS_CONTENT_TYPE, Pieces::of(metrics)),
        Err(Busy) => busy(Busy),
    }
}

fn ready(service: &Service) -> Response {
    let handle = &service.node.handle;
    match handle.health().unreadiness(&handle.snapshot()) {
        None => text(StatusCode::OK, "ready"),
        Some(reason) => busy(reason),
    }
}

fn upgrade(server: &Server, head: &Parts, place: &mut Option<Share>) -> Response {
    let Some(accept) = websocket::accept_key(&head.headers) else {
        return text(
            StatusCode::BAD_REQUEST,
            "this path takes a WebSocket handshake of version 13",
        );
    };
    *place = server.websockets.take_one();
    if place.is_none() {
        let limit = server.service.node.handle.config().rpc.max_websockets;
        return busy(format!("the node has its limit of {limit} WebSockets (rpc.max_websockets)"));
    }
    let mut response = Response::default();
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    set(&mut response, header::CONNECTION, "upgrade");
    set(&mut response, header::UPGRADE, "websocket");
    response.headers_mut().insert(header::SEC_WEBSOCKET_ACCEPT, accept);
    response
}

fn index() -> Response {
    let others =
        [bulk::SUBMIT_PATH, bulk::FEED_PATH, "/metrics", "/ready", "/websocket"].join("\n");
    text(StatusCode::OK, format!("/{}\n{others}", jsonrpc::USAGE.join("\n/")))
}

/// Lets pages from the origins that the operator has listed read the replies.
fn allow_origin(allowed: &[String], head: &Parts, response: &mut Response) {
    if !allowed.is_empty() {
        set(response, header::VARY, "origin");
    }
    let Some(origin) = head.headers.get(header::ORIGIN) else { return };
    if allowed
        .iter()
        .any(|allowed| allowed == "*" || allowed.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
    {
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        set(response, header::ACCESS_CONTROL_ALLOW_HEADERS, "content-type");
    }
}

fn number(head: &Parts, name: &str) -> Result<Option<u64>, String> {
    let mut pairs = form_urlencoded::parse(head.uri.query().unwrap_or("").as_bytes());
    let Some((_, value)) = pairs.find(|(key, _)| key == name) else { return Ok(None) };
    value.parse().map(Some).map_err(|_| format!("{name} must be a whole number, not {value:.40?}"))
}

fn wait(head: &Parts) -> Result<Duration, String> {
    Ok(Duration::from_millis(number(head, "wait_ms")?.unwrap_or(0).min(bulk::MAX_WAIT_MS)))
}

fn reply(status: StatusCode, content_type: &'static str, body: Pieces) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    set(&mut response, header::CONTENT_TYPE, content_type);
    set(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    response
}

fn set(response: &mut Response, name: HeaderName, value: &'static str) {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
}

fn json(status: StatusCode, value: &impl Serialize) -> Response {
    match serde_json::to_vec(value) {
        Ok(bytes) => reply(status, JSON, Pieces::of(bytes)),
        Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

fn text(status: StatusCode, line: impl std::fmt::Display) -> Response {
    reply(status, "text/plain; charset=utf-8", Pieces::of(format!("{line}\n")))
}

fn busy(reason: impl std::fmt::Display) -> Response {
    let mut response = text(StatusCode::SERVICE_UNAVAILABLE, reason);
    set(&mut response, header::RETRY_AFTER, "1");
    response
}

fn wrong_method(allowed: &'static str) -> Response {
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes {allowed}"));
    set(&mut response, header::ALLOW, allowed);
    response
}
