//! The fields of collections, as the Graph protocol names and types them.

use super::{Meaning, Member, Schema, Ty, TypeId};
use crate::OperationKind;
use crate::collections::Verb;
use crate::model::PgType;

fn json() -> Ty {
    Ty::of(&PgType::document())
}

fn ids() -> Ty {
    Ty::of(&PgType::id()).list()
}

pub(super) fn argument(verb: Verb) -> Member {
    Member::fixed("input", Ty::from(TypeId::CollectionInput(verb)).required_if(verb != Verb::Read))
}

pub(super) fn input(verb: Verb) -> Vec<Member> {
    let mut members = match verb {
        Verb::Read => vec![Member::fixed("filter", json())],
        Verb::Create | Verb::Update => vec![Member::fixed("values", json().required())],
        Verb::UpdateQuery => vec![Member::fixed("value", json().required()), Member::fixed("filter", json())],
        Verb::Delete => vec![Member::fixed("ids", ids())],
    };
    members.push(Member::fixed("collection", Ty::built_in("text").required()));
    members
}

fn root(verb: Verb) -> Member {
    let (ty, description) = match verb {
        Verb::Read => (json().loose_list(), "The documents of a collection that match a filter."),
        Verb::Create => (json().required(), "Stores a list of documents, and returns them with their ids."),
        Verb::Update => (json().loose_list(), "Replaces whole documents, and adds those that are new."),
        Verb::UpdateQuery => (json().loose_list(), "Merges keys into the documents that match a filter."),
        Verb::Delete => (ids(), "Deletes documents. An unknown id is an error."),
    };
    Member::new(verb.field().into(), Meaning::Collection(verb), ty).described(Some(description))
}

impl Schema {
    pub(super) fn collection_roots(&self, kind: OperationKind) -> impl Iterator<Item = Member> {
        let offered = move |verb: &Verb| {
            self.model.collections
                && (*verb != Verb::Read) == (kind == OperationKind::Mutation)
                && self.access.collections.offers(*verb)
        };
        Verb::ALL.into_iter().filter(offered).map(root)
    }
}
