//! A request that failed, with the command line's message and exit code.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use nines_node::Exit;
use serde_json::{Value, json};

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

pub(crate) struct Failure {
    pub(crate) exit: Exit,
    pub(crate) message: String,
}

impl Failure {
    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self { exit: Exit::Usage, message: message.into() }
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self.exit {
            Exit::Failed => StatusCode::UNPROCESSABLE_ENTITY,
            Exit::Usage => StatusCode::BAD_REQUEST,
            Exit::NotNow => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub(crate) fn json(&self) -> Value {
        json!({ "error": self.message, "exit": self.exit as u8 })
    }
}

impl From<nines_node::Error> for Failure {
    fn from(error: nines_node::Error) -> Self {
        Self { exit: error.exit(), message: error.to_string() }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status(), Json(self.json())).into_response()
    }
}
