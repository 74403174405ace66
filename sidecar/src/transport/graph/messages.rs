//! The messages of proto/graph.proto.

use axum::body::Bytes;
use graphql_tx_engine::{self as engine, Code, Error};
use prost::Message;
use serde_json::json;

use super::value::Value;
use crate::telemetry::metrics;
use crate::transport::request::parse_json;

#[derive(Message)]
pub struct Request {
    #[prost(string, tag = "1")]
    query: String,
    #[prost(message, optional, tag = "2")]
    variable_values: Option<Value>,
    #[prost(string, tag = "3")]
    pub operation_name: String,
    #[prost(bool, tag = "4")]
    pub subscribe: bool,
}

/// The protocol's `Result`. It has either `data` or `error`.
#[derive(Message)]
struct Reply {
    #[prost(message, optional, tag = "1")]
    data: Option<Value>,
    #[prost(message, optional, tag = "2")]
    error: Option<Value>,
    #[prost(string, tag = "3")]
    operation_name: String,
}

impl Request {
    pub fn read(message: Bytes) -> Result<Self, Error> {
        Self::decode(message).map_err(|error| {
            Error::new(Code::ParseFailed, format!("this is no protobuf Request: {:.300}", error.to_string()))
        })
    }

    pub fn into_graphql(self) -> Result<engine::Request, Error> {
        let mut request = json!({"query": self.query, "operationName": self.operation_name});
        request["variables"] = self.variable_values.unwrap_or_default().into_json()?;
        engine::Request::from_json(request)
    }
}

#[derive(Default)]
pub struct Replies {
    pub operation_name: String,
}

impl Replies {
    pub fn data(&self, data: &str) -> Result<Vec<u8>, Error> {
        Ok(self.encode(Some(parse_json(data.as_bytes())?.into()), None))
    }

    /// Encodes a whole GraphQL response. A `Result` holds only the first error, or else the data.
    pub fn response(&self, response: &str) -> Result<Vec<u8>, Error> {
        let mut response = parse_json(response.as_bytes())?;
        Ok(match response.pointer_mut("/errors/0") {
            Some(error) => self.encode(None, Some(error.take().into())),
            None => self.encode(Some(response["data"].take().into()), None),
        })
    }

    pub fn error(&self, error: &Error) -> Vec<u8> {
        metrics::count_error(error.code);
        self.encode(None, Some(error.to_json().into()))
    }

    fn encode(&self, data: Option<Value>, error: Option<Value>) -> Vec<u8> {
        Reply { data, error, operation_name: self.operation_name.clone() }.encode_to_vec()
    }
}
