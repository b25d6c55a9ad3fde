//! A node's page, HTTP API and metrics, all of them clients of the node's own API.
//!
//! [`Server`] listens where the `web` setting says. Every request passes `guard`, and then goes to
//! `page`, `api`, `dav` or `metrics`. [`ticket`] gives a URL that is fit to hand to a browser. [`Welcome`]
//! is the page of a machine that has no node yet.

mod api;
mod dav;
mod download;
mod failure;
mod guard;
mod login;
mod metrics;
mod page;
mod params;
mod token;
mod welcome;

use std::io;
use std::net::SocketAddr;

use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Router, middleware};
pub use login::DavLogin;
use nines_node::Client;
use nines_node::{Home, Page, Served};
pub use token::ticket;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;
pub use welcome::Welcome;

use guard::Guard;
use token::Token;

/// Serves one node's page. Whatever goes wrong here is a warning in `status`, and the node runs on.
pub struct Server {
    home: Home,
    node: Page,
    /// The `web` setting that `served` and `listening` are for.
    setting: Option<SocketAddr>,
    served: Served,
    listening: Option<Listening>,
}

struct Listening {
    task: AbortOnDropHandle<io::Result<()>>,
    /// Ends the connections that browsers keep open.
    _connections: DropGuard,
}

impl Server {
    /// Starts serving, unless the setting is `off`.
    pub async fn start(home: &Home, node: Page) -> Self {
        let mut server = Self {
            home: home.clone(),
            node,
            setting: None,
            served: Served::default(),
            listening: None,
        };
        // What a crash has left of an upload.
        let _ = tokio::fs::remove_dir_all(home.uploads()).await;
        server.apply().await;
        server
    }

    /// Moves the page whenever the setting changes, for ever.
    pub async fn follow_settings(mut self) {
        loop {
            self.node.reconfigured().await;
            self.apply().await;
        }
    }

    async fn apply(&mut self) {
        let setting = self.node.address();
        if setting != self.setting {
            if let Some(Listening { task, .. }) = self.listening.take() {
                // The port is free only once the task is gone.
                task.abort();
                let _ = task.await;
            }
            (self.setting, self.served) = (setting, Served::default());
            if let Some(address) = setting
                && let Err(error) = self.listen(address).await
            {
                self.served.warning = Some(format!(
                    "the page cannot be served on {address}: {error}; choose another address with `nines config set web ADDR`"
                ));
            }
            self.served.warning.iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        self.node.report(self.served.clone());
    }

    async fn listen(&mut self, address: SocketAddr) -> io::Result<()> {
        let token = Token::open(&self.home)?;
        let listener = match TcpListener::bind(address).await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                self.served.warning = Some(format!(
                    "the page's address {address} is taken, so it is on another port for now; `nines config set web {}` picks a free one for good",
                    SocketAddr::new(address.ip(), 0)
                ));
                TcpListener::bind((address.ip(), 0)).await?
            }
            listener => listener?,
        };
        let bound = listener.local_addr()?;
        if address.port() == 0 {
            self.node.keep(bound).await?;
            self.setting = Some(bound);
        }
        let guard = Guard { home: self.home.clone(), token, bound, first_view: "files" };
        self.served.url = Some(guard.url());
        let (listener, closing) =
            (listener.tap_io(|stream| drop(stream.set_nodelay(true))), CancellationToken::new());
        let serving = axum::serve(listener, routes(guard))
            .with_graceful_shutdown(closing.clone().cancelled_owned());
        let task = AbortOnDropHandle::new(tokio::spawn(serving.into_future()));
        self.listening = Some(Listening { task, _connections: closing.drop_guard() });
        tracing::info!("the page is on {bound}; `nines web` opens it");
        Ok(())
    }
}

fn routes(guard: Guard) -> Router {
    Router::new()
        .nest(&guard.token.folder(), page::routes().nest("/api/v1", api::routes()))
        .nest("/api/v1", api::routes())
        .route("/metrics", get(metrics::scrape))
        .with_state(Client::new(&guard.home))
        .merge(dav::routes(&guard.home))
        .layer(middleware::from_fn_with_state(guard, guard::check))
}
