//! The routes that begin and end a transaction over plain HTTP.

use axum::body::Bytes;
use axum::extract::{Path, Request as HttpRequest, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use graphql_tx_engine::{Code, Error};
use serde_json::{Value, json};

use super::held::Command;
use super::peers;
use crate::identity::header_text;
use crate::telemetry::metrics;
use crate::transaction::{Began, SavepointCommand};
use crate::transport::AppState;
use crate::transport::init::Init;
use crate::transport::request::{isolation_header, parse_json, read_body, savepoint_name};
use crate::transport::response::{self, refusal};

pub async fn begin(State(state): State<AppState>, request: HttpRequest) -> Response {
    let (head, body) = request.into_parts();
    let began = async {
        let init = read_init(&head, &read_body(body, &state.endpoint).await?)?;
        state.held.refuse_if_full()?;
        init.begin(&state.endpoint, &head.headers).await
    };
    match began.await {
        Ok((caller, Began::New(transaction))) => {
            response::json(json!({"id": state.held.hold(&state.endpoint, &caller, transaction)}).to_string())
        }
        Ok((_, Began::Repeat(first))) => {
            let error = first.refusal();
            metrics::count_error(error.code);
            let body = json!({"errors": [error.to_json()], "transaction_id": first.transaction_id});
            (response::status_of(&error), response::json(body.to_string())).into_response()
        }
        Err(error) => refusal(&error),
    }
}

pub async fn command(
    State(state): State<AppState>,
    Path((id, name)): Path<(String, String)>,
    request: HttpRequest,
) -> Response {
    let (head, body) = request.into_parts();
    let body = read_body(body, &state.endpoint).await;
    if let Some(response) = peers::forward_if_elsewhere(&state.endpoint, Some(&id), &head, &body).await {
        return response.unwrap_or_else(|error| refusal(&error));
    }
    // Like an unreadable message on a socket, an unreadable command dooms the transaction.
    let command = read_command(&name, &head, body).unwrap_or_else(|error| Command::Execute(Err(error)));
    let answer =
        async { state.held.send(&id, &state.endpoint.identify(&head.headers).await?, command).await };
    answer.await.map_or_else(|error| refusal(&error), response::json)
}

fn read_command(name: &str, head: &Parts, body: Result<Bytes, Error>) -> Result<Command, Error> {
    Ok(match (name, SavepointCommand::named(name)) {
        ("commit", _) => Command::Commit,
        ("abort", _) => Command::Abort,
        ("prepare", _) => Command::Prepare { idempotency_key: read_init(head, &body?)?.idempotency_key },
        (_, Some(command)) => Command::Savepoint(command, savepoint_name(&parse_json(&body?)?)?),
        _ => {
            let known = "commit, abort, prepare, savepoint, rollback_to and release";
            return Err(Error::new(Code::NotFound, format!("a transaction takes {known}")));
        }
    })
}

/// An optional body like the payload of graphql-tx's init, and the headers that one-request mutations take.
fn read_init(head: &Parts, body: &[u8]) -> Result<Init, Error> {
    let mut init = Init::read(&if body.trim_ascii().is_empty() { Value::Null } else { parse_json(body)? })?;
    if let Some(key) = header_text(&head.headers, "idempotency-key")? {
        init.idempotency_key.get_or_insert_with(|| key.to_owned());
    }
    init.options.isolation = init.options.isolation.or(isolation_header(&head.headers)?);
    Ok(init)
}
