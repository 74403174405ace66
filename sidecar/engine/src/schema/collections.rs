//! The fields of collections, as the Graph protocol names and types them.

use super::{Meaning, Member, Schema, Ty, TypeId};
use crate::base::OperationKind;
use crate::model::{CollectionField, PgType};

fn json() -> Ty {
    Ty::of(&PgType::collection_json())
}

fn ids() -> Ty {
    Ty::of(&PgType::id()).list()
}

pub(super) fn argument(which: CollectionField) -> Member {
    Member::fixed(
        "input",
        Ty::from(TypeId::CollectionInput(which)).required_if(which != CollectionField::Read),
    )
}

pub(super) fn input(which: CollectionField) -> Vec<Member> {
    let mut members = match which {
        CollectionField::Read => vec![Member::fixed("filter", json())],
        CollectionField::Create | CollectionField::Update => vec![Member::fixed("values", json().required())],
        CollectionField::UpdateQuery => {
            vec![Member::fixed("value", json().required()), Member::fixed("filter", json())]
        }
        CollectionField::Delete => vec![Member::fixed("ids", ids())],
    };
    members.push(Member::fixed("collection", Ty::built_in("text").required()));
    members
}

fn root(which: CollectionField) -> Member {
    let (ty, description) = match which {
        CollectionField::Read => (json().loose_list(), "The documents of a collection that match a filter."),
        CollectionField::Create => {
            (json().required(), "Stores a list of documents, and returns them with their ids.")
        }
        CollectionField::Update => {
            (json().loose_list(), "Replaces whole documents, and adds those that are new.")
        }
        CollectionField::UpdateQuery => {
            (json().loose_list(), "Merges keys into the documents that match a filter.")
        }
        CollectionField::Delete => (ids(), "Deletes documents. An unknown id is an error."),
    };
    Member::new(which.name().into(), Meaning::Collection(which), ty).described(Some(description))
}

impl Schema {
    pub(super) fn collection_roots(&self, kind: OperationKind) -> impl Iterator<Item = Member> {
        let offered = move |which: &CollectionField| {
            self.model.collections
                && (*which != CollectionField::Read) == (kind == OperationKind::Mutation)
                && self.access.collections.offers(*which)
        };
        CollectionField::ALL.into_iter().filter(offered).map(root)
    }
}
