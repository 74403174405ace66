//! Two-phase commit in standard syntax.

use super::{Meaning, Member, Schema, Ty, TypeId};
use crate::model::PgType;

fn member(word: &'static str, ty: impl Into<Ty>) -> Member {
    Member::new(word.into(), Meaning::Word(word), ty.into())
}

pub(super) fn transaction_id() -> Member {
    member("transactionId", Ty::of(&PgType::id()).required())
}

pub(super) fn preparation() -> Vec<Member> {
    vec![transaction_id(), member("mutation", TypeId::Prepare)]
}

impl Schema {
    pub(super) fn two_phase_roots(&self) -> Vec<Member> {
        if !self.model.two_phase {
            return Vec::new();
        }
        vec![
            member("prepare_transaction", Ty::from(TypeId::Preparation).required()).described(Some(
                "Performs the selected mutation fields and leaves them prepared, to be decided later.",
            )),
            member("commit_transaction", Ty::built_in("json")).described(Some(
                "Commits a prepared transaction, and returns what was selected when it was prepared.",
            )),
            member("rollback_transaction", Ty::built_in("json"))
                .described(Some("Rolls back a prepared transaction.")),
        ]
    }
}
