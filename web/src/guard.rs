//! Keeps other users of the machine, and other sites in the user's browser, away from the node.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use nines_node::Home;

use crate::login;
use crate::params::Params;
use crate::token::{self, Token};

const COOKIE: &str = "nines-token";
/// Seconds that a browser stays let in: 400 days, the most that browsers allow.
const COOKIE_LIFE: u32 = 400 * 86_400;

/// On every response that does not set them itself.
const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; media-src 'self'; \
         connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

#[derive(Clone)]
pub(crate) struct Guard {
    pub(crate) home: Home,
    pub(crate) token: Token,
    pub(crate) bound: SocketAddr,
    /// Where the front door leads.
    pub(crate) first_view: &'static str,
}

pub(crate) async fn check(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let mut response = match guard.intercept(&request) {
        Some(response) => response,
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

impl Guard {
    /// What opens the page from this machine.
    pub(crate) fn url(&self) -> String {
        let ip = match self.bound.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        format!("http://{}/?token={}", SocketAddr::new(ip, self.bound.port()), self.token.reveal())
    }

    /// Answers a request that is refused, or that comes to the front door.
    fn intercept(&self, request: &Request) -> Option<Response> {
        let (headers, params) = (request.headers(), Params::of(request.uri()));
        let host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let Some(host) = host.filter(|host| self.is_own(host)) else {
            let why = "The node answers only to `localhost` and to its own address.\n";
            return Some((StatusCode::FORBIDDEN, why).into_response());
        };
        if headers.get_all(header::ORIGIN).iter().any(|origin| *origin != format!("http://{host}"))
        {
            let why = "Other sites may not call the node.\n";
            return Some((StatusCode::FORBIDDEN, why).into_response());
        }
        if login::is_for_dav(request) {
            return login::refusal(&self.token, request);
        }
        let is_door = request.uri().path() == "/";
        let has_ticket = || params.bytes("ticket").is_some_and(|it| token::redeem(&self.home, it));
        let has_token = offered(headers).chain(params.bytes("token")).any(|it| self.token.is(it));
        if !(has_token || is_door && has_ticket()) {
            let why = "This needs the node's token. Run `nines web` to open the page.\n";
            let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
            return Some((StatusCode::UNAUTHORIZED, challenge, why).into_response());
        }
        is_door.then(|| {
            let (token, folder) = (self.token.reveal(), self.token.folder());
            let cookie = format!(
                "{COOKIE}={token}; Path={folder}/; Max-Age={COOKIE_LIFE}; HttpOnly; SameSite=Lax"
            );
            ([(header::SET_COOKIE, cookie)], Redirect::to(&format!("{folder}/{}", self.first_view)))
                .into_response()
        })
    }

    /// Any name but `localhost` could be another site's, pointed at this machine. The port is free,
    /// so that a tunnel works.
    fn is_own(&self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let (name, bound) = (authority.host(), self.bound.ip());
        let is_here = |ip: IpAddr| ip.is_loopback() || ip == bound || bound.is_unspecified();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(is_here)
    }
}

/// The tokens in a request's headers.
fn offered(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let all = |name| headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
    let bearers = all(header::AUTHORIZATION).filter_map(|value| value.strip_prefix(b"Bearer "));
    let cookies = all(header::COOKIE).flat_map(|line| line.split(|&byte| byte == b';'));
    bearers.chain(cookies.filter_map(|cookie| {
        cookie.trim_ascii().strip_prefix(COOKIE.as_bytes())?.strip_prefix(b"=")
    }))
}
