//! `prepare_transaction`, `commit_transaction` and `rollback_transaction`. The runtime carries them out.

use super::Planner;
use super::selection::Selected;
use crate::ir::{Json, Param};
use crate::model::PgType;
use crate::schema::Meaning;
use crate::values::Codec;
use crate::{Error, Verdict};

pub(crate) struct TwoPhasePlan {
    /// Each with the transaction's id. There are none in a prepare.
    pub decisions: Vec<(Verdict, Param)>,
    /// The response. Its steps stand for the id of a prepare, or for the result of each decision.
    pub response: Json,
}

/// What the root fields have been so far.
#[derive(Default)]
pub(super) struct Phases {
    pub ordinary: usize,
    /// For each prepare, what it selects under `mutation`.
    prepares: Vec<Json>,
    decisions: Vec<(Verdict, Param)>,
}

impl<'a> Planner<'a> {
    pub(super) fn prepare_field(&mut self, field: &Selected<'a>) -> Result<Json, Error> {
        let ordinary = self.phases.ordinary;
        let mut selected = None;
        let json = self.object(&field.id, &field.sets, &mut |planner, field| match field.meaning {
            Meaning::Word("mutation") => match selected.replace(planner.root(&field.id, &field.sets)?) {
                Some(_) => Err(Error::invalid("a prepare selects \"mutation\" only once")),
                None => Ok(Json::Text("null".to_owned())),
            },
            _ => Ok(Json::Step(0)),
        })?;
        self.phases.ordinary = ordinary;
        self.phases.prepares.push(selected.unwrap_or(Json::Object(Vec::new())));
        Ok(json)
    }

    pub(super) fn decision_field(&mut self, verdict: Verdict, field: &Selected<'a>) -> Result<Json, Error> {
        let id = self.param(field.arguments.required("transactionId")?, Codec::Required(PgType::id()))?;
        self.phases.decisions.push((verdict, id));
        Ok(Json::Step(self.phases.decisions.len() - 1))
    }

    /// Takes the response of a two-phase operation, and leaves in its place what running it gives.
    pub(super) fn two_phase(&mut self, response: &mut Json) -> Result<Option<TwoPhasePlan>, Error> {
        let Phases { ordinary, mut prepares, decisions } = std::mem::take(&mut self.phases);
        match (ordinary, prepares.len(), decisions.len()) {
            (_, 0, 0) => Ok(None),
            (0, 1, 0) | (0, 0, _) => {
                let output = prepares.pop().unwrap_or(Json::Object(Vec::new()));
                Ok(Some(TwoPhasePlan { decisions, response: std::mem::replace(response, output) }))
            }
            _ => Err(Error::invalid(
                "a mutation holds one prepare_transaction, or only decisions, or only writes",
            )),
        }
    }
}
