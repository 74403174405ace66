//! GraphQL over HTTP: POST, batches, and GET for queries.

mod held;
mod peers;
pub mod transactions;

use axum::extract::{Request as HttpRequest, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use graphql_tx_engine::{Code, Error, OperationKind, PlannedRequest, Request};
use serde_json::{Map, Value};

pub use self::held::HeldTransactions;
use super::AppState;
use super::command::{Command, Step};
use super::request::{parse_json, query_parameters, read_body};
use super::response::{error_body, json, status_of};
use super::safeguards::{Safeguards, TRANSACTION_ID};
use crate::caller::Caller;
use crate::transaction::one_request::{Extras, OneRequest, data_response};

const GRAPHQL_RESPONSE: &str = "application/graphql-response+json; charset=utf-8";
/// A batch's responses stay in memory until its last request has been answered.
const MAX_BATCH_RESPONSE_BYTES: usize = 256 * 1024 * 1024;

/// What came in one HTTP request.
#[expect(clippy::large_enum_variant, reason = "a single request is the usual case, and is not worth a box")]
enum Incoming {
    Single(Item),
    Batch(Vec<Value>),
}

/// One GraphQL request, with the safeguards in its own JSON.
type Item = Result<(Request, Safeguards), Error>;

fn read_item(json: Value) -> Item {
    let asked = Safeguards::from_json(&json)?;
    Ok((Request::from_json(json)?, asked))
}

pub async fn graphql(State(state): State<AppState>, request: HttpRequest) -> Response {
    let (head, body) = request.into_parts();
    let body = read_body(body, &state.endpoint).await;
    let _working = state.endpoint.shutdown.work.token();
    let transaction_id = head.headers.get(TRANSACTION_ID).map(|id| id.to_str().unwrap_or_default());
    if let Some(response) = peers::forward_if_elsewhere(&state.endpoint, transaction_id, &head, &body).await {
        return body.and(response).unwrap_or_else(|error| respond(&head.headers, Err(error), None));
    }

    let incoming = match head.method {
        Method::POST => body.and_then(|body| parse_json(&body)),
        _ => from_query_string(&head),
    };
    let incoming = match incoming {
        Ok(Value::Array(batch)) => Incoming::Batch(batch),
        single => Incoming::Single(single.and_then(read_item)),
    };
    // As in Hasura, a GraphQL error comes with 200. Only a body that is no GraphQL request gets another status.
    let status = match &incoming {
        Incoming::Single(Err(error)) if error.code == Code::LimitExceeded => {
            Some(StatusCode::PAYLOAD_TOO_LARGE)
        }
        Incoming::Single(Err(error)) if error.code != Code::NotSupported => Some(StatusCode::BAD_REQUEST),
        _ => None,
    };
    let exchange = match state.endpoint.identify(&head.headers).await {
        Ok(caller) => Exchange { state: &state, head: &head, caller, transaction_id },
        Err(error) => return respond(&head.headers, Err(error), None),
    };
    match incoming {
        Incoming::Single(Ok((request, _)))
            if head.method != Method::POST && exchange.is_mutation(&request) =>
        {
            let error = Error::new(Code::NotSupported, "a mutation must be sent with POST");
            let refused = exchange.answer(Err(error), 0).await;
            let response = respond(&head.headers, refused, Some(StatusCode::METHOD_NOT_ALLOWED));
            ([(header::ALLOW, "POST")], response).into_response()
        }
        Incoming::Single(request) => respond(&head.headers, exchange.answer(request, 0).await, status),
        Incoming::Batch(batch) => respond(&head.headers, exchange.answer_batch(batch).await, None),
    }
}

struct Exchange<'a> {
    state: &'a AppState,
    head: &'a Parts,
    caller: Caller,
    transaction_id: Option<&'a str>,
}

impl Exchange<'_> {
    fn is_mutation(&self, request: &Request) -> bool {
        let planned = self.caller.plan(request);
        planned.is_ok_and(
            |planned| !matches!(planned, PlannedRequest::Single(it) if it.kind() != OperationKind::Mutation),
        )
    }

    /// Each request of a batch is a transaction of its own, unless all are part of an HTTP transaction.
    async fn answer_batch(&self, batch: Vec<Value>) -> Result<String, Error> {
        let max_batch = self.caller.settings().limits.max_batch;
        if batch.len() > max_batch as usize {
            let error = Error::new(
                Code::LimitExceeded,
                format!("the batch is longer than limits.maxBatch, {max_batch}"),
            );
            return self.answer(Err(error), 0).await;
        }
        let mut responses = String::from("[");
        for (index, request) in batch.into_iter().enumerate() {
            let request = if responses.len() > MAX_BATCH_RESPONSE_BYTES {
                let message = format!(
                    "the batch's responses have passed {} MiB, so this was not run",
                    MAX_BATCH_RESPONSE_BYTES >> 20
                );
                Err(Error::new(Code::LimitExceeded, message))
            } else {
                read_item(request)
            };
            let response = self.answer(request, index).await.unwrap_or_else(|error| error_body(&error));
            responses.extend([if index == 0 { "" } else { "," }, &response]);
        }
        Ok(responses + "]")
    }

    /// Every refusal comes through here too, so that it dooms the HTTP transaction that it belongs to.
    async fn answer(&self, item: Item, index: usize) -> Result<String, Error> {
        let in_head = Safeguards::from_head(self.head);
        if let Some(id) = self.transaction_id {
            let (request, in_item) = match item {
                Ok((request, in_item)) => (Ok(request), in_item),
                Err(error) => (Err(error), Safeguards::default()),
            };
            let (command, asked) =
                (Command::Step(Step::Execute(request)), in_head.and_then(|it| it.and(in_item)));
            return Ok(data_response(&self.state.held.send(id, &self.caller, command, asked).await?));
        }
        let (in_head, (request, in_item)) = (in_head?, item?);
        // A key in the head is shared by the whole batch, so each request gets its own part of it.
        let index = if in_head.idempotency_key().is_some() { index } else { 0 };
        let asked = in_head.and(in_item)?;
        let extras = Extras { index, ..asked.for_one_request()? };
        let planned = self.caller.plan(&request)?;
        let manager = &self.state.endpoint.transactions;
        OneRequest { manager, caller: &self.caller, request: &request, extras }.respond(&planned).await
    }
}

fn from_query_string(head: &Parts) -> Result<Value, Error> {
    let field = |(name, text): (String, String)| {
        let value = match name.as_str() {
            "variables" | "extensions" if text.is_empty() => Value::Null,
            "variables" | "extensions" => parse_json(text.as_bytes())?,
            _ => text.into(),
        };
        Ok((name, value))
    };
    query_parameters(head)?.into_iter().map(field).collect::<Result<Map<_, _>, _>>().map(Value::Object)
}

/// A client that accepts GraphQL's own media type expects a failure to show in the status too.
fn respond(request: &HeaderMap, result: Result<String, Error>, status: Option<StatusCode>) -> Response {
    let accept = request.get(header::ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    let position = |media_type: &str| accept.find(media_type).unwrap_or(usize::MAX);
    let strict = position("application/graphql-response+json") < position("application/json");
    let mut response = match result {
        Ok(body) => json(body),
        Err(error) => {
            let status = status.unwrap_or(if strict { status_of(&error) } else { StatusCode::OK });
            (status, json(error_body(&error))).into_response()
        }
    };
    if strict {
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(GRAPHQL_RESPONSE));
    }
    response
}
