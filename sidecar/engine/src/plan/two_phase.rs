//! `prepare_transaction`, `commit_transaction` and `rollback_transaction`. The runtime carries them out.

use super::Planner;
use super::selection::Selected;
use crate::base::{Error, Verdict};
use crate::ir::values::Codec;
use crate::ir::{Json, Param};
use crate::model::PgType;
use crate::schema::Meaning;

pub(crate) struct TwoPhasePlan {
    /// Each decision with its transaction's id. Empty for a prepare.
    pub decisions: Vec<(Verdict, Param)>,
    /// The response. Its steps stand for the id of a prepare, or for the result of each decision.
    pub response: Json,
}

/// The root fields that have been planned so far, by their part in two-phase commit.
#[derive(Default)]
pub(super) struct TwoPhaseFields {
    pub ordinary: usize,
    /// For each prepare, what it selects under `mutation`.
    prepares: Vec<Json>,
    decisions: Vec<(Verdict, Param)>,
}

impl<'a> Planner<'a> {
    pub(super) fn prepare_field(&mut self, field: &Selected<'a>) -> Result<Json, Error> {
        let ordinary = self.two_phase_fields.ordinary;
        let mut selected = None;
        let json = self.object(&field.id, &field.sets, &mut |planner, field| match field.meaning {
            Meaning::Word("mutation") => match selected.replace(planner.root(&field.id, &field.sets)?) {
                Some(_) => Err(Error::invalid("a prepare selects \"mutation\" only once")),
                None => Ok(Json::Text("null".to_owned())),
            },
            _ => Ok(Json::Step(0)),
        })?;
        self.two_phase_fields.ordinary = ordinary;
        self.two_phase_fields.prepares.push(selected.unwrap_or(Json::Object(Vec::new())));
        Ok(json)
    }

    pub(super) fn decision_field(&mut self, verdict: Verdict, field: &Selected<'a>) -> Result<Json, Error> {
        let id = self.param(field.arguments.required("transactionId")?, Codec::Required(PgType::id()))?;
        self.two_phase_fields.decisions.push((verdict, id));
        Ok(Json::Step(self.two_phase_fields.decisions.len() - 1))
    }

    /// For a two-phase operation, moves `response` into the result and replaces it with the prepared
    /// selection.
    pub(super) fn two_phase(&mut self, response: &mut Json) -> Result<Option<TwoPhasePlan>, Error> {
        let TwoPhaseFields { ordinary, mut prepares, decisions } = std::mem::take(&mut self.two_phase_fields);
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
