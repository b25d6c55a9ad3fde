//! The page of a machine that is no member yet. It founds, joins or recovers, behind the same guard.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Html;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use nines_node::{Client, Entrance, Home, enter, take_over};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::failure::{Failure, Result};
use crate::guard::{self, Guard};
use crate::params::Params;
use crate::token::Token;
use crate::{page, ticket};

const SETTINGS: [&str; 3] = ["name", "quota", "listen"];

/// Listens on loopback until the home has a member.
pub struct Welcome {
    listener: TcpListener,
    guard: Guard,
    /// Holds the token, since the home must stay empty.
    _scratch: TempDir,
}

#[derive(Template)]
#[template(path = "welcome.html")]
struct Choices;

#[derive(Clone)]
struct Setup {
    home: Home,
    launch: Arc<dyn Fn() -> io::Result<()> + Send + Sync>,
    done: CancellationToken,
}

impl Welcome {
    /// Takes a free port.
    pub async fn bind() -> io::Result<Self> {
        let (listener, scratch) =
            (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, tempfile::tempdir()?);
        let home = Home::new(scratch.path())?;
        let (token, bound) = (Token::open(&home)?, listener.local_addr()?);
        Ok(Self {
            listener,
            guard: Guard { home, token, bound, first_view: "welcome" },
            _scratch: scratch,
        })
    }

    /// The URL that opens it, and one that does so only once.
    pub fn urls(&self) -> io::Result<(String, String)> {
        Ok((self.guard.url(), ticket(&self.guard.home, &self.guard.url())?))
    }

    /// Serves until `home` is set up and `launch` has started its node.
    pub async fn serve(
        self,
        home: &Home,
        launch: impl Fn() -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<()> {
        let setup =
            Setup { home: home.clone(), launch: Arc::new(launch), done: CancellationToken::new() };
        let (done, folder) = (setup.done.clone().cancelled_owned(), self.guard.token.folder());
        let routes = page::assets()
            .route("/welcome", get(async || Html(page::render(&Choices))))
            .route("/api/v1/enter", post(set_up));
        let routes = Router::new().nest(&folder, routes).with_state(setup);
        let routes = routes.layer(middleware::from_fn_with_state(self.guard, guard::check));
        axum::serve(self.listener, routes).with_graceful_shutdown(done).await
    }
}

/// Once the home has a member, the phrase is given whatever else goes wrong.
async fn set_up(State(setup): State<Setup>, params: Params) -> Result<Json<Value>> {
    params.only(&[&SETTINGS[..], &["way", "invite", "phrase", "via"]].concat())?;
    let given = SETTINGS.map(|key| (key, params.text(key)));
    let settings =
        Vec::from_iter(given.iter().filter(|it| !it.1.is_empty()).map(|(key, it)| (*key, &it[..])));
    let text = |key| params.required(key).map(|_| params.text(key));
    // An invite may be pasted as the whole command that the page shows.
    let invite = || text("invite").map(|it| it.replacen("nines join", "", 1));
    let (home, way) = (&setup.home, params.text("way"));
    let membership = match (&way[..], params.bytes("invite")) {
        ("found", _) => enter(home, Entrance::Found, &settings).await,
        ("join", _) => enter(home, Entrance::Join { invite: invite()? }, &settings).await,
        ("recover", Some(_)) => take_over(home, &text("phrase")?, invite()?, &settings).await,
        ("recover", None) => {
            let via = text("via").map_err(|_| {
                Failure::usage("give the address of a member that is on, or an invite")
            })?;
            enter(home, Entrance::Recover { phrase: text("phrase")?, via }, &settings).await
        }
        _ => return Err(Failure::usage("`way` is found, join or recover")),
    }?;
    let (page, why) = match start(&setup, way == "recover").await {
        Ok(page) => (page, None),
        Err(error) => (None, Some([format!("the node has not started: {error}")])),
    };
    setup.done.cancel();
    Ok(Json(
        json!({ "recovery_phrase": membership.recovery_phrase, "page": page, "warnings": why }),
    ))
}

/// Gives the way to the node's own page.
async fn start(Setup { home, launch, .. }: &Setup, catches_up: bool) -> io::Result<Option<String>> {
    let (launch, client) = (launch.clone(), Client::new(home));
    tokio::task::spawn_blocking(move || launch()).await??;
    if catches_up {
        client.catch_up().await?;
    }
    client.status().await?.web.map(|url| ticket(home, &url)).transpose()
}
