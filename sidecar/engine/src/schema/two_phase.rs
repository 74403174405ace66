//! Two-phase commit in standard syntax.

use super::{Member, Schema, Ty, TypeId};
use crate::model::PgType;

pub(super) fn transaction_id() -> Member {
    Member::fixed("transactionId", Ty::of(&PgType::id()).required())
}

pub(super) fn preparation() -> Vec<Member> {
    vec![transaction_id(), Member::fixed("mutation", TypeId::Prepare)]
}

impl Schema {
    pub(super) fn two_phase_roots(&self) -> Vec<Member> {
        if !self.model.two_phase {
            return Vec::new();
        }
        vec![
            Member::fixed("prepare_transaction", Ty::from(TypeId::Preparation).required()).described(Some(
                "Performs the selected mutation fields and leaves them prepared, to be decided later.",
            )),
            Member::fixed("commit_transaction", Ty::built_in("json")).described(Some(
                "Commits a prepared transaction, and returns what was selected when it was prepared.",
            )),
            Member::fixed("rollback_transaction", Ty::built_in("json"))
                .described(Some("Rolls back a prepared transaction.")),
        ]
    }
}
